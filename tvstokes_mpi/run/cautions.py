"""The warnings that a finished run calls for."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from tvstokes_mpi.errors import ConvergenceWarning, InputError
from tvstokes_mpi.io.image import signs
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.report import NoiseReport, PlaneReport, Report, solved_planes
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.model.undeclared import MarkerCandidate
from tvstokes_mpi.noise.colour import COMPONENTS
from tvstokes_mpi.noise.patches import band
from tvstokes_mpi.noise.spikes import are_many
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.parallel.sampling import runs
from tvstokes_mpi.planning.seams import VISIBLE

_ROWS_AT_ONCE, _RUNS_OF_ROWS, _MOST_COLUMNS = 8, 8, 4096
_MUCH_CLIPPED = 0.01
_FEW_LEVELS = 8
_MANY_ITERATIONS = 1000
_MOST = 0.3  # of the picture's variance
_EMPTY = 0.05  # of the noise's mean power
_UNSURE = 0.7  # an error in the logarithm of the variance that leaves the level open by a factor of 1.4
_CALIBRATE = "tvstokes calibrate measures the noise exactly, from two exposures or a flat region"
_CHECK = f"; check the result, and adjust --strength. {_CALIBRATE}"
_INVISIBLE = 0.4  # grey levels; rounding alone adds 0.29


def warn_of(report: Report, surveys: list[Survey], source: np.dtype[Any]) -> None:
    """Issue the warnings that a report calls for, for an input of the type `source`."""
    for warning in _cautions(report, surveys, source):
        warnings.warn(warning, stacklevel=1)


def _cautions(report: Report, surveys: list[Survey], source: np.dtype[Any]) -> Iterator[Warning]:
    for number, (step, end) in enumerate(report["steps"].items(), 1):
        if not end["converged"]:
            remedy = "a higher --max-iter"
            if report["parameters"]["precision"] == "float32" and end["iterations"] > _MANY_ITERATIONS:
                remedy += " or --precision float64"
            yield ConvergenceWarning(
                f"step {number} ({step}) stopped at its cap of {end['iterations']} iterations with a gap of "
                f"{end['gap']:.2g}; {remedy} goes further"
            )
    if report["tiles"] and (seam := report["tiles"]["seam"] or 0) > VISIBLE:
        yield UserWarning(
            f"tiles disagree by {seam:.2g} of the noise level at their cuts, which may show; "
            "a smaller --tol or less smoothing closes them"
        )
    yield from _of_noise(report)
    yield from _of_border(report, surveys)
    share = report["clipped"] / math.prod(report["shape"])
    kind = report["output_dtype"]
    if share > _MUCH_CLIPPED and report["output_range"]:
        yield UserWarning(f"{share:.1%} of the values lie outside --output-range, and were clipped")
    elif share > _MUCH_CLIPPED:
        yield UserWarning(f"{share:.1%} of the values were clipped to fit {kind}; a float output keeps them")
    if report["dithered"] and any(found.is_dim for found in surveys):
        yield UserWarning(
            f"these counts are low for {kind}, so they were dithered to keep their mean; a float output is smoother"
        )
    spread = max(found.high - found.low for found in surveys)
    if _is_rounded(report) and source.kind == "f" and 0 < spread < _FEW_LEVELS:
        yield UserWarning(
            f"the values span only {spread:.3g}, so rounding them to {kind} leaves few grey levels; "
            "--output-range scales them"
        )


def _is_rounded(report: Report) -> bool:
    """Return whether the result is rounded to whole numbers of the input's units."""
    return "int" in report["output_dtype"] and not report["output_range"]


def _of_noise(report: Report) -> Iterator[Warning]:
    texts: dict[str, None] = {}  # in order, and each once
    level = 0.0
    spikes = 0.0
    for plane in solved_planes(report):
        noise = plane["noise"]
        if plane.get("component", COMPONENTS[0]) == COMPONENTS[0] and (text := _doubt_about(plane)):
            texts[text] = None
        level = max(level, plane["parameters"]["sigma"] or 0)
        spikes = max(spikes, noise["spikes"] or 0)
    yield from map(UserWarning, texts)
    if are_many(spikes) and report["parameters"]["hot_pixels"] == "keep":
        yield UserWarning(
            f"{spikes:.1%} of the pixels or more are spikes, as from hot pixels or gamma rays; "
            "--hot-pixels remove replaces them"
        )
    if _is_rounded(report) and 0 < level < _INVISIBLE and not report["dithered"]:
        yield UserWarning(
            f"the noise level is only {level:.2g}, so next to nothing was removed from these whole numbers; "
            "if you see noise, give its level with --sigma"
        )


def _of_border(report: Report, surveys: list[Survey]) -> Iterator[Warning]:
    """Suggest a marker for a constant border, unless the survey has done so, or nothing else is there."""
    if report["parameters"]["best"] or any(found.candidate for found in surveys):
        return
    borders = (plane["noise"]["border"] for plane in solved_planes(report))
    border = next((each for each in borders if each is not None), None)
    if border is not None and any(found.high > found.low for found in surveys):
        yield UserWarning(
            f"a region at the border is exactly {border:.9g}, and was smoothed with the rest; "
            f"if it holds no measurement, pass --missing {border:.9g}, or --best"
        )


def _doubt_about(plane: PlaneReport) -> str | None:
    """Say why a plane's noise may have been mistaken, if there is a reason."""
    noise = plane["noise"]
    if noise["classes"]:
        return (
            "this looks like a map of a few whole-numbered classes, and not like intensities; smoothing has made "
            "values between them, so check the result. A median or a majority filter keeps the classes"
        )
    if noise["calibrated"]:
        return None
    if noise["texture"] == "taken":
        return "what was taken for noise looks like fine texture, which is then lost; try it without --noise"
    if noise["texture"]:
        text = "some of this picture's detail looks like noise, so it was smoothed with caution"
        if noise["spectrum"]:
            return text + _CHECK
        return f"{text}; check the result. If it is all noise, pass --noise correlated. {_CALIBRATE}"
    if "component" not in plane and _may_be_the_picture(noise):
        return (
            "what was taken for noise is much of the picture's variance, and has little at the finest scales; "
            f"if that is the picture's own detail, it has lost contrast. {_CALIBRATE}"
        )
    if (noise["error"] or 0) > _UNSURE:
        return "with so few flat areas, noise is hard to tell from texture" + _CHECK
    return None


def _may_be_the_picture(noise: NoiseReport) -> bool:
    if not noise["spectrum"] or band(10) @ noise["spectrum"] >= _EMPTY:
        return False
    share = noise["share"] or 0
    return share * math.exp(noise["error"] or 0) > _MOST  # an uncertain level was taken low


def of_wrapping(stack: Stack, surveys: list[Survey]) -> Iterator[str]:
    """Yield a warning if the values seem to be unsigned ones in a signed type.

    This reads some rows if they span that type.
    """
    if stack.dtype.kind != "i":
        return
    plane = max(range(len(surveys)), key=lambda n: surveys[n].scale)
    if surveys[plane].high - surveys[plane].low < signs.JUMP * stack.data_range:
        return
    rows, columns = stack.held
    starts = runs(len(rows), _ROWS_AT_ONCE, _RUNS_OF_ROWS)[:, 0].tolist()
    boxes = [Box(rows[start : start + _ROWS_AT_ONCE], columns[:_MOST_COLUMNS]) for start in starts]
    with suppress(InputError):  # the solve will meet it too, on all ranks
        values = np.concatenate([stack.read_place(Place([plane], box))[0] for box in boxes])
        is_known = ~stack.description.markers.find(values)
        if signs.seem_unsigned(values[is_known]):
            yield (
                f"neighbouring values of {stack.name} jump between the ends of {stack.dtype}; if they are unsigned "
                "ones that have wrapped, the result is wrong there, so store them as unsigned first"
            )


def of_marker_candidates(candidates: list[MarkerCandidate]) -> Iterator[str]:
    """Yield a warning about the undeclared marker that most planes have."""
    if not candidates:
        return
    certain = [each for each in candidates if each.certain]
    counted = certain or candidates
    counts = Counter(each.value for each in counted)
    ((value, _),) = counts.most_common(1)
    if certain:
        yield f"the value {value} is taken as missing, as by --missing {value}; --missing none makes it data"
    else:
        yield f"the value {value} stands apart from all others; if it marks missing pixels, pass --missing {value}"
