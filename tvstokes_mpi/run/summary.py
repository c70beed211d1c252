"""What a run did, in a few lines for people."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tvstokes_mpi.noise.spectrum import NEGLIGIBLE
from tvstokes_mpi.options import DETECTOR, Options, flag

Record = dict[str, Any]

_MOST_NAMED = 16  # of what is not kept
_EVEN = 1.2  # times the lowest level
_UNSURE = 0.7  # an error in the logarithm of the variance that leaves the level open by a factor of 1.4


def summary(report: Record, options: Options) -> Iterator[str]:
    """The noise that was found, and the flags that repeat the run."""
    planes = report.get("planes", [report])
    solved = [plane for plane in planes if plane["parameters"]["delta"]]
    if options.hot_pixels == "remove":
        count = report["hot_pixels_removed"]
        yield f"replaced {count} hot or dead pixel{'s' * (count != 1)}"
    for model in dict.fromkeys(plane["parameters"]["noise"] for plane in solved):
        some = [plane for plane in solved if plane["parameters"]["noise"] == model]
        yield noise_in_words(some, options) + (
            f", in {len(some)} of {len(planes)} planes" if len(some) < len(planes) else ""
        )
    if any(plane["noise"]["error"] > _UNSURE for plane in solved):
        yield "with so little calm ground, noise is hard to tell from texture; check the result, and adjust --strength"
    if any(plane["noise"]["doubt"] for plane in planes):
        yield "the noise may be correlated, but the evidence is weak; if noise remains, try --noise correlated"
    if options.noise_from:
        yield "the noise model is that of --noise-from, which the flags below need too"
    if not solved:
        rest = "the rest" if report["hot_pixels_removed"] else "the image"
        yield f"no noise found, so {rest} is unchanged; --sigma overrides the estimate"
    elif len(planes) == 1 or (options.tune and options.colour != "joint"):
        for number, plane in enumerate(planes, 1):
            if plane["parameters"]["delta"]:
                title = ("tuned" if options.tune else "used") + f" for plane {number}" * (len(planes) > 1)
                yield f"{title}: {_flags(_of_plane(plane, options) | _stages(options))}"
    else:
        yield f"used: {_flags(_of_stack(solved, options) | _stages(options))}"


def losses(target: Path | str, not_kept: list[str]) -> str:
    """What an output lacks of its input."""
    text = f"{target} cannot keep: {', '.join(not_kept[:_MOST_NAMED])}"
    if len(not_kept) > _MOST_NAMED:
        text += f", and {len(not_kept) - _MOST_NAMED} more, which --report lists"
    return text


def noise_in_words(planes: list[Record], options: Options) -> str:
    def span(values: list[float], form: str = ".4g") -> str:
        return " to ".join(dict.fromkeys(format(end(values), form) for end in (min, max)))

    def parameter(name: str) -> str:
        return span([plane["parameters"][name] for plane in planes], ".6g" if name == "dark_level" else ".4g")

    model, given = planes[0]["parameters"]["noise"], options.sigma or options.gain or options.noise_from
    text = f"noise level {parameter('sigma')} ({'given' if given else 'estimated'}), {model}"
    if model == "poisson":
        text += f" with gain {parameter('gain')}, dark level {parameter('dark_level')}"
        text += f" and read noise {parameter('read_noise')}"
    if curves := [plane["noise"]["curve"] for plane in planes if plane["noise"]["curve"]]:
        text += ": " + _course(curves[0])
    if any(plane["noise"]["tails"] for plane in planes):
        text += "; lone pixels stand out, and are clipped"
    if pairs := [plane["noise"]["correlation"] for plane in planes if plane["noise"]["correlation"]]:
        y, x = (span(list(values), "z.2f") for values in zip(*pairs, strict=True))
        text += f"; neighbours correlate by {y} along y and {x} along x"
    return text


def _course(curve: Record) -> str:
    """How the level goes with brightness."""
    levels = curve["sigma"]
    if max(levels) < _EVEN * min(levels):
        return "about the same at every brightness"
    text = f"{levels[0]:.3g} in the dark and {levels[-1]:.3g} in the bright"
    if max(levels) > _EVEN * max(levels[0], levels[-1]):
        text += f", with {max(levels):.3g} in between"
    return text


def _of_plane(plane: Record, options: Options) -> Record:
    """The strength is part of these numbers, but the refinement needs it too, and the very level."""
    used = plane["parameters"]
    flags = {"noise": used["noise"], "sigma": options.sigma}
    if used["gain"] or (options.refine and _is_discounted(plane)):
        flags["sigma"] = used["sigma"]
    flags |= {name: used[name] for name in (*DETECTOR, "variant")}
    flags |= {name: f"{used[name]:.6g}" for name in ("delta", "alpha", "epsilon")}
    return flags | {"strength": options.refine and options.strength != 1 and options.strength}


def _of_stack(planes: list[Record], options: Options) -> Record:
    """Each plane has numbers of its own, so only what was given can be repeated."""
    names = ("sigma", *DETECTOR, "variant", "delta", "alpha", "epsilon", "tune", "colour", "stack_noise")
    flags = {name: getattr(options, name) for name in names}
    flags = {"noise": _common_name(planes, options) or options.noise_model} | flags
    if options.save_noise and options.sharing == "auto":  # with that file, the default would be another
        flags["stack_noise"] = "auto"
    return flags | {"strength": options.strength != 1 and options.strength}


def _common_name(planes: list[Record], options: Options) -> str | None:
    """That of all planes' model, if to give it would change nothing."""
    name, *others = {plane["parameters"]["noise"] for plane in planes}
    if others or any(map(_is_discounted, planes)):
        return None
    if options.colour == "joint" and name in ("white", "correlated"):  # `auto` judges each component by itself
        return None
    return str(name)


def _is_discounted(plane: Record) -> bool:
    """Whether `auto` took a lower level than `--noise white` would."""
    return bool(plane["parameters"]["noise"] == "white" and plane["noise"]["error"] >= NEGLIGIBLE)


def _stages(options: Options) -> Record:
    removed = options.hot_pixels == "remove" and "remove"
    spacing = options.spacing and ",".join(f"{each:g}" for each in options.spacing)
    return {
        "volume": options.volume,
        "spacing": spacing,
        "data_range": options.data_range,
        "hot_pixels": removed,
        "refine": options.refine,
    }


def _flags(values: Record) -> str:
    def words(name: str, value: Any) -> str:
        return flag(name) if value is True else f"{flag(name)} {str(value).removesuffix('.0')}"

    return " ".join(words(name, value) for name, value in values.items() if value is not None and value is not False)
