"""What a run did, in a few lines for people."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from tvstokes_mpi.model.report import CurveReport, PlaneReport, Report, planes_of, solved_planes
from tvstokes_mpi.noise.spectrum import NEGLIGIBLE
from tvstokes_mpi.options import DETECTOR, Options, flag

Flags = dict[str, object]  # by the option's name; None and False stand for a flag that is left out

_MOST_NAMED = 16  # of what is not kept
_EVEN = 1.2  # times the lowest level
_UNSURE = 0.7  # an error in the logarithm of the variance that leaves the level open by a factor of 1.4


def summary(report: Report, options: Options) -> Iterator[str]:
    """The noise that was found, and the flags that repeat the run."""
    if options.hot_pixels == "remove":
        count = report["hot_pixels_removed"]
        yield f"replaced {count} hot or dead {'pixel' if count == 1 else 'pixels'}"
    yield from _of_noise(report, options)
    yield from _how_to_repeat(report, options)


def _of_noise(report: Report, options: Options) -> Iterator[str]:
    planes = planes_of(report)
    solved = solved_planes(report)
    for model in dict.fromkeys(plane["parameters"]["noise"] for plane in solved):
        some = [plane for plane in solved if plane["parameters"]["noise"] == model]
        text = noise_in_words(some, options)
        if len(some) < len(planes):
            text += f", in {len(some)} of {len(planes)} planes"
        yield text
    if any(_error_of(plane) > _UNSURE for plane in solved):
        yield "with so few flat areas, noise is hard to tell from texture; check the result, and adjust --strength"
    if any(plane["noise"]["doubt"] for plane in planes):
        yield "the noise may be correlated, but the evidence is weak; if noise remains, try --noise correlated"
    if options.noise_from:
        yield "the noise model is that of --noise-from, which the flags below need too"


def _how_to_repeat(report: Report, options: Options) -> Iterator[str]:
    planes = planes_of(report)
    solved = solved_planes(report)
    title = "tuned" if options.tune else "used"
    if not solved:
        rest = "the rest" if report["hot_pixels_removed"] else "the image"
        yield f"no noise found, so {rest} is unchanged; --sigma overrides the estimate"
    elif len(planes) == 1:
        yield f"{title}: {_typed(_of_plane(planes[0], options) | _stages(options))}"
    elif options.tune and options.colour != "joint":
        for number, plane in enumerate(planes, 1):
            if plane["parameters"]["delta"]:
                yield f"{title} for plane {number}: {_typed(_of_plane(plane, options) | _stages(options))}"
    else:
        yield f"used: {_typed(_of_stack(solved, options) | _stages(options))}"


def losses(target: Path | str, not_kept: list[str]) -> str:
    """What an output lacks of its input."""
    text = f"{target} cannot keep: {', '.join(not_kept[:_MOST_NAMED])}"
    if len(not_kept) > _MOST_NAMED:
        text += f", and {len(not_kept) - _MOST_NAMED} more, which --report lists"
    return text


def noise_in_words(planes: list[PlaneReport], options: Options) -> str:
    """One line for planes that have the same kind of noise."""
    used = [plane["parameters"] for plane in planes]
    noises = [plane["noise"] for plane in planes]
    model = used[0]["noise"]
    is_given = options.sigma or options.gain or options.noise_from
    level = span(each["sigma"] for each in used)
    text = f"noise level {level} ({'given' if is_given else 'estimated'}), {model}"
    if model == "poisson":
        gain = span(each["gain"] for each in used)
        dark_level = span((each["dark_level"] for each in used), ".6g")
        read_noise = span(each["read_noise"] for each in used)
        text += f" with gain {gain}, dark level {dark_level} and read noise {read_noise}"
    if curves := [noise["curve"] for noise in noises if noise["curve"]]:
        text += ": " + _course(curves[0])
    if any(noise["tails"] for noise in noises):
        text += "; lone pixels stand out, and are clipped"
    if pairs := [noise["correlation"] for noise in noises if noise["correlation"]]:
        y, x = (span(values, "z.2f") for values in zip(*pairs, strict=True))
        text += f"; neighbours correlate by {y} along y and {x} along x"
    return text


def span(values: Iterable[float | None], form: str = ".4g") -> str:
    """Some numbers in words: from the least to the greatest, or just one if they look the same."""
    known = [value for value in values if value is not None]
    least, greatest = format(min(known), form), format(max(known), form)
    return least if least == greatest else f"{least} to {greatest}"


def _course(curve: CurveReport) -> str:
    """How the level goes with brightness."""
    levels = curve["sigma"]
    if max(levels) < _EVEN * min(levels):
        return "about the same at every brightness"
    text = f"{levels[0]:.3g} in the dark and {levels[-1]:.3g} in the bright"
    if max(levels) > _EVEN * max(levels[0], levels[-1]):
        text += f", with {max(levels):.3g} in between"
    return text


def _of_plane(plane: PlaneReport, options: Options) -> Flags:
    """The strength is part of these numbers, but the refinement needs it too, and the very level."""
    used = plane["parameters"]
    flags: Flags = {"noise": used["noise"], "sigma": options.sigma}
    if used["gain"] or (options.refine and _is_discounted(plane)):
        flags["sigma"] = used["sigma"]
    flags |= {name: used.get(name) for name in (*DETECTOR, "variant")}
    flags |= {name: f"{used.get(name):.6g}" for name in ("delta", "alpha", "epsilon")}
    if options.refine and options.strength != 1:
        flags["strength"] = options.strength
    return flags


def _of_stack(planes: list[PlaneReport], options: Options) -> Flags:
    """Each plane has numbers of its own, so only what was given can be repeated."""
    flags: Flags = {"noise": _common_name(planes, options) or options.noise_model}
    for name in ("sigma", *DETECTOR, "variant", "delta", "alpha", "epsilon", "tune", "colour", "stack_noise"):
        flags[name] = getattr(options, name)
    if options.save_noise and options.sharing == "auto":  # with that file, the default would be another
        flags["stack_noise"] = "auto"
    if options.strength != 1:
        flags["strength"] = options.strength
    return flags


def _common_name(planes: list[PlaneReport], options: Options) -> str | None:
    """That of all planes' model, if to give it would change nothing."""
    name, *others = {plane["parameters"]["noise"] for plane in planes}
    if others or any(map(_is_discounted, planes)):
        return None
    if options.colour == "joint" and name in ("white", "correlated"):  # `auto` judges each component by itself
        return None
    return name


def _error_of(plane: PlaneReport) -> float:
    return plane["noise"]["error"] or 0.0


def _is_discounted(plane: PlaneReport) -> bool:
    """Whether `auto` took a lower level than `--noise white` would."""
    return plane["parameters"]["noise"] == "white" and _error_of(plane) >= NEGLIGIBLE


def _stages(options: Options) -> Flags:
    flags: Flags = {"volume": options.volume}
    if options.spacing:
        flags["spacing"] = ",".join(f"{each:g}" for each in options.spacing)
    flags["data_range"] = options.data_range
    if options.hot_pixels == "remove":
        flags["hot_pixels"] = "remove"
    flags["refine"] = options.refine
    return flags


def _typed(flags: Flags) -> str:
    """As on a command line."""
    words = []
    for name, value in flags.items():
        if value is True:
            words.append(flag(name))
        elif value is not None and value is not False:
            words += [flag(name), str(value).removesuffix(".0")]
    return " ".join(words)
