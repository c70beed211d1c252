"""The warnings that a finished run calls for."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from tvstokes_mpi.errors import ConvergenceWarning
from tvstokes_mpi.plane.intake import Survey
from tvstokes_mpi.plane.suspects import Suspect
from tvstokes_mpi.tiles.seams import VISIBLE

_MUCH_CLIPPED = 0.01
_FEW_LEVELS = 8
_MANY_ITERATIONS = 1000


def warn_of(report: dict[str, Any], surveys: list[Survey], source: np.dtype[Any]) -> None:
    """Issue the warnings that a report calls for, for an input of the type `source`."""
    for warning in _cautions(report, surveys, source):
        warnings.warn(warning, stacklevel=1)


def _cautions(report: dict[str, Any], surveys: list[Survey], source: np.dtype[Any]) -> Iterator[Warning]:
    for number, (step, end) in enumerate(report["steps"].items(), 1):
        if not end["converged"]:
            stalled = report["parameters"]["precision"] == "float32" and end["iterations"] > _MANY_ITERATIONS
            yield ConvergenceWarning(
                f"step {number} ({step}) stopped at its cap of {end['iterations']} iterations with a gap of "
                f"{end['gap']:.2g}; a higher --max-iter{' or --precision float64' * stalled} goes further"
            )
    if report["tiles"] and (seam := report["tiles"]["seam"] or 0) > VISIBLE:
        yield UserWarning(
            f"tiles disagree by {seam:.2g} of the noise level at their cuts, which may show; "
            "a smaller --tol or less smoothing closes them"
        )
    share, kind = report["clipped"] / math.prod(report["shape"]), report["output_dtype"]
    if share > _MUCH_CLIPPED:
        yield UserWarning(f"{share:.1%} of the values were clipped to fit {kind}; a float output keeps them")
    if report["dithered"] and any(found.is_dim for found in surveys):
        yield UserWarning(
            f"these counts are low for {kind}, so they were dithered to keep their mean; a float output is smoother"
        )
    spread = max(found.high - found.low for found in surveys)
    if "int" in kind and source.kind == "f" and 0 < spread < _FEW_LEVELS:
        yield UserWarning(f"the values span only {spread:.3g}, so rounding them to {kind} leaves few grey levels")


def of_suspects(doubts: list[Suspect]) -> Iterator[str]:
    """One line for the undeclared marker that most planes have."""
    if doubts:
        certain = [doubt for doubt in doubts if doubt.certain]
        ((value, _),) = Counter(doubt.value for doubt in certain or doubts).most_common(1)
        if certain:
            yield f"the value {value} is taken as missing, as by --missing {value}; --missing none makes it data"
        else:
            yield f"the value {value} stands apart from all others; if it marks missing pixels, pass --missing {value}"
