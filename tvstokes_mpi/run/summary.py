"""What a run did, in a few lines for people."""

from collections.abc import Iterator
from typing import Any

from tvstokes_mpi.options import DETECTOR, Options, flag

Record = dict[str, Any]

_DOUBTS = {"poisson": "the noise may grow with brightness", "correlated": "the noise may be correlated"}


def summary(report: Record, options: Options) -> Iterator[str]:
    """The noise that was found, and the flags that repeat the run."""
    planes = report.get("planes", [report])
    solved = [plane for plane in planes if plane["parameters"]["delta"]]
    if options.hot_pixels == "remove":
        count = report["hot_pixels_removed"]
        yield f"replaced {count} hot or dead pixel{'s' * (count != 1)}"
    for model in dict.fromkeys(plane["parameters"]["noise"] for plane in solved):
        some = [plane for plane in solved if plane["parameters"]["noise"] == model]
        yield _noise(some, options) + (f", in {len(some)} of {len(planes)} planes" if len(some) < len(planes) else "")
    if doubts := [plane["noise"]["doubt"] for plane in planes if plane["noise"]["doubt"]]:
        doubt = max(_DOUBTS, key=doubts.count)
        yield f"{_DOUBTS[doubt]}, but the evidence is weak; if noise remains, try --noise {doubt}"
    if not solved:
        rest = "the rest" if report["hot_pixels_removed"] else "the image"
        yield f"no noise found, so {rest} is unchanged; --sigma overrides the estimate"
    elif len(planes) == 1 or (options.tune and options.colour != "joint"):
        for number, plane in enumerate(planes, 1):
            if plane["parameters"]["delta"]:
                title = ("tuned" if options.tune else "used") + f" for plane {number}" * (len(planes) > 1)
                yield f"{title}: {_flags(_of_plane(plane['parameters'], options) | _stages(options))}"
    else:
        yield f"used: {_flags(_of_stack(report['parameters'], options) | _stages(options))}"


def _noise(planes: list[Record], options: Options) -> str:
    def span(values: list[float], form: str = ".4g") -> str:
        return " to ".join(dict.fromkeys(format(end(values), form) for end in (min, max)))

    def parameter(name: str) -> str:
        return span([plane["parameters"][name] for plane in planes], ".6g" if name == "dark_level" else ".4g")

    model, given = planes[0]["parameters"]["noise"], options.sigma or options.gain
    text = f"noise level {parameter('sigma')} ({'given' if given else 'estimated'}), {model}"
    if model == "poisson":
        text += f" with gain {parameter('gain')}, dark level {parameter('dark_level')}"
        text += f" and read noise {parameter('read_noise')}"
    if pairs := [plane["noise"]["correlation"] for plane in planes if plane["noise"]["correlation"]]:
        y, x = (span(list(values), "z.2f") for values in zip(*pairs, strict=True))
        text += f"; neighbours correlate by {y} along y and {x} along x"
    return text


def _of_plane(used: Record, options: Options) -> Record:
    """The strength is part of these numbers, but the refinement needs it too."""
    flags = {"noise": used["noise"], "sigma": used["sigma"] if used["gain"] else options.sigma}
    flags |= {name: used[name] for name in (*DETECTOR, "variant")}
    flags |= {name: f"{used[name]:.6g}" for name in ("delta", "alpha", "epsilon")}
    return flags | {"strength": options.refine and options.strength != 1 and options.strength}


def _of_stack(used: Record, options: Options) -> Record:
    """Each plane has numbers of its own, so only what was given can be repeated."""
    names = ("sigma", *DETECTOR, "variant", "delta", "alpha", "epsilon", "tune", "colour")
    found = options.colour != "joint" or used["noise"] != "correlated"  # for colours, naming it would trust more
    flags = {"noise": (found and used["noise"]) or options.noise_model} | {
        name: getattr(options, name) for name in names
    }
    return flags | {"strength": options.strength != 1 and options.strength}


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
