"""What the first pass over the pixels finds in a plane, before it is solved."""

from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.model.undeclared import MarkerCandidate
from tvstokes_mpi.workspace import Array

_DIM_LEVELS = 12


@dataclass(frozen=True)
class Survey:
    """What a pass over a plane found. The solver works on `(value - offset) / scale`."""

    low: float
    high: float
    offset: float
    missing: int = 0  # pixels that are NaN or infinite, or that a marker or a mask declares missing
    undeclared: int = 0  # those of them that are NaN or infinite and no more
    first_undeclared: tuple[int, int] = (0, 0)
    digest: int = 0
    bright: float = 0.0  # about a tenth of the pixels are brighter
    candidate: MarkerCandidate | None = None
    is_empty: bool = False  # whether all its pixels are missing
    digest_of_gaps: int = 0  # of what the declared missing pixels hold, which `digest` leaves out

    @property
    def is_dim(self) -> bool:
        """Whether, as whole numbers, most of its values would take only a few levels."""
        return self.high > self.low and self.bright - self.low < _DIM_LEVELS

    @property
    def scale(self) -> float:
        return max(self.high - self.offset, self.offset - self.low) or 1.0


def combined(surveys: list[Survey]) -> Survey:
    """Return one survey for the planes of a piece, so that they have one offset and scale."""
    known = [found for found in surveys if not found.is_empty]
    if not known:
        known = surveys
    offsets = sorted(found.offset for found in known)
    low = min(found.low for found in known)
    high = max(found.high for found in known)
    missing = sum(found.missing for found in surveys)
    bright = max(found.bright for found in surveys)
    return Survey(low, high, offset=offsets[len(offsets) // 2], missing=missing, bright=bright)


def missing_among(values: Array, gaps: Array | None) -> Array:
    """Return which values are NaN, infinite, or in the `gaps` that the file declares."""
    is_missing = ~np.isfinite(values)
    if gaps is not None:
        is_missing |= gaps
    return np.asarray(is_missing)
