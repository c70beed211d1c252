"""What a run did, in a few lines for people."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from tvstokes_mpi.model.report import CurveReport, PlaneReport, Report, planes_of, solved_planes
from tvstokes_mpi.noise.spectrum import NEGLIGIBLE
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.run import flags

_MOST_NAMED = 16  # of what is not kept
_EVEN = 1.2  # times the lowest level


@dataclass
class _Span:
    """The least and the greatest of some numbers."""

    least: float = math.inf
    greatest: float = -math.inf

    def add(self, value: float | None) -> None:
        if value is not None:
            self.least = min(self.least, value)
            self.greatest = max(self.greatest, value)

    def __bool__(self) -> bool:
        return self.least <= self.greatest

    def __format__(self, form: str) -> str:
        least, greatest = format(self.least, form), format(self.greatest, form)
        return least if least == greatest else f"{least} to {greatest}"


@dataclass
class _Kind:
    """What the planes with one noise `model` have. It is gathered plane by plane, as a stack's need not fit memory."""

    model: str
    count: int = 0
    sigma: _Span = field(default_factory=_Span)
    gain: _Span = field(default_factory=_Span)
    dark_level: _Span = field(default_factory=_Span)
    read_noise: _Span = field(default_factory=_Span)
    correlation_y: _Span = field(default_factory=_Span)
    correlation_x: _Span = field(default_factory=_Span)
    correlation_z: _Span = field(default_factory=_Span)
    error: float = 0.0  # the largest
    curve: CurveReport | None = None  # the first
    has_tails: bool = False
    has_texture: bool = False

    def add(self, plane: PlaneReport) -> None:
        used, noise = plane["parameters"], plane["noise"]
        self.count += 1
        self.sigma.add(used["sigma"])
        self.gain.add(used["gain"])
        self.dark_level.add(used["dark_level"])
        self.read_noise.add(used["read_noise"])
        if noise["correlation"]:
            self.correlation_y.add(noise["correlation"][0])
            self.correlation_x.add(noise["correlation"][1])
        self.correlation_z.add(noise["correlation_z"])
        if noise["texture"]:
            self.has_texture = True
        self.error = max(self.error, noise["error"] or 0.0)
        self.curve = self.curve or noise["curve"]
        if noise["tails"]:
            self.has_tails = True

    @property
    def is_discounted(self) -> bool:
        """Whether `auto` took a lower level than `--noise white` would."""
        return self.model == "white" and self.error >= NEGLIGIBLE

    def in_words(self, origin: str) -> str:
        text = f"noise level {self.sigma:.4g} ({origin})"
        if not self.curve:
            text += f", {self.model}"
        if self.model == "poisson":
            text += f" with gain {self.gain:.4g}, dark level {self.dark_level:.6g} and read noise {self.read_noise:.4g}"
        if self.curve:
            text += ", " + _course(self.curve)
        if self.has_tails:
            text += "; lone pixels stand out, and are clipped"
        if self.correlation_y:
            text += f"; neighbours correlate by {self.correlation_y:z.2f} along y and {self.correlation_x:z.2f} along x"
        if self.correlation_z:
            text += f"; slices correlate by {self.correlation_z:z.2f}"
        return text


def summary(report: Report, options: Options, has_colours: bool) -> Iterator[str]:
    """Yield lines on the noise that was found, how much was removed, and the flags that repeat the run."""
    if options.hot_pixels == "remove":
        count = report["hot_pixels_removed"]
        yield f"replaced {count} hot or dead {'pixel' if count == 1 else 'pixels'}"
    planes = planes_of(report)
    kinds = _kinds_among(solved_planes(report))
    for kind in kinds:
        text = kind.in_words(origin_of_noise(options))
        if kind.count < len(planes):
            text += f", in {kind.count} of {len(planes)} planes"
        yield text
    if report["removed"]:
        yield _how_much_was_removed(report)
    borders = {plane["noise"]["border"] for plane in solved_planes(report)} - {None}
    if options.best and borders:
        yield f"left the constant {span(borders)} at the border as it is"
    if any(plane["noise"]["doubt"] for plane in planes):
        yield "the noise may be correlated, but the evidence is weak; if noise remains, try --noise correlated"
    yield from _how_to_repeat(report, kinds, options if has_colours else replace(options, colour=None))
    if kinds and not (options.best or options.refine or options.tune or options.sets_level or options.variant):
        yield "--best usually gives a better picture"


def _how_much_was_removed(report: Report) -> str:
    text = f"removed {report['removed']:.3g} from a typical pixel"
    total = count = 0.0
    for plane in solved_planes(report):
        if plane["removed"] and (sigma := plane["parameters"]["sigma"]):
            total += plane["removed"] / sigma
            count += 1
    if count:
        text += f", which is {total / count:.0%} of the noise level"
    return text


def _kinds_among(planes: Iterable[PlaneReport]) -> list[_Kind]:
    kinds: dict[str, _Kind] = {}
    for plane in planes:
        model = str(plane["parameters"]["noise"])
        if model not in kinds:
            kinds[model] = _Kind(model)
        kinds[model].add(plane)
    return list(kinds.values())


def _how_to_repeat(report: Report, kinds: list[_Kind], options: Options) -> Iterator[str]:
    planes = planes_of(report)
    if not kinds:
        rest = "the rest" if report["hot_pixels_removed"] else "the image"
        yield f"no noise found, so {rest} is unchanged; --sigma overrides the estimate"
        return
    if len(planes) == 1:
        title = "tuned" if options.tune else "used"
        yield f"{title}: {flags.of_single_plane(planes[0], kinds[0].is_discounted, options)}"
        return
    if options.tune and options.colour != "joint":
        for number, plane in enumerate(planes, 1):
            if plane["parameters"]["delta"]:
                (kind,) = _kinds_among([plane])
                yield f"tuned for plane {number}: {flags.of_plane_in_stack(plane, kind.is_discounted, options)}"
    yield f"used: {flags.of_stack(_common_model(kinds, options), options)}"


def _common_model(kinds: list[_Kind], options: Options) -> str | None:
    """Return the noise model of all planes, if to name it would change nothing."""
    kind, *others = kinds
    if others or kind.is_discounted or kind.has_texture:
        return None
    if options.colour == "joint" and kind.model in ("white", "correlated"):  # `auto` judges each component by itself
        return None
    return kind.model


def losses(target: Path | str, not_kept: list[str]) -> str:
    """Say what an output lacks of its input."""
    text = f"{target} cannot keep: {', '.join(not_kept[:_MOST_NAMED])}"
    if len(not_kept) > _MOST_NAMED:
        text += f", and {len(not_kept) - _MOST_NAMED} more, which --report lists"
    return text


def origin_of_noise(options: Options) -> str:
    """Say in a word where a run's noise level comes from."""
    return "given" if options.sigma or options.gain or options.noise_from else "estimated"


def noise_in_words(plane: PlaneReport, origin: str) -> str:
    """Describe a plane's noise in one line."""
    (kind,) = _kinds_among([plane])
    return kind.in_words(origin)


def span(values: Iterable[float | None]) -> str:
    """Put some numbers in words: from the least to the greatest, or just one if they look the same."""
    found = _Span()
    for value in values:
        found.add(value)
    return f"{found:.4g}"


def _course(curve: CurveReport) -> str:
    """Say how the level goes with brightness."""
    levels = curve["sigma"]
    if max(levels) < _EVEN * min(levels):
        return "about the same at every brightness"
    text = f"{levels[0]:.3g} in the dark and {levels[-1]:.3g} in the bright"
    if max(levels) > _EVEN * max(levels[0], levels[-1]):
        text += f", with {max(levels):.3g} in between"
    return text
