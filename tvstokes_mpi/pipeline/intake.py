"""What is known of a plane before it is solved, and reading it into the solver's precision."""

from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.undeclared import MarkerCandidate
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.system.threads import ALONE, Threads
from tvstokes_mpi.workspace import Array

_DIM_LEVELS = 12
_FILL_REACH = 2  # pixels; no halo is shallower
# The known pixels that a mean needs, round by round: many at first, as few would copy the rim's noise into the hole.
_FILL_QUORUMS = (12, 12, 9, 9, 9, 9, 9, 9, 1, 1, 1, 1, 1, 1)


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
    """One survey for the planes of a piece, so that they have one offset and scale."""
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
    """Which values are NaN, infinite, or in the `gaps` that the file declares."""
    is_missing = ~np.isfinite(values)
    if gaps is not None:
        is_missing |= gaps
    return np.asarray(is_missing)


def load(stack: Stack, plane: int, found: Survey, subdomain: Subdomain, d0: Array, threads: Threads = ALONE) -> None:
    """Collective: read this rank's block into `d0`, a plane over the frame. Missing pixels become NaN."""

    def load_part(part: Box) -> None:
        for tile, values, gaps in stack.tiles(plane, part):
            centred = np.subtract(values, found.offset, dtype=np.float64)
            if found.missing:
                centred[missing_among(centred, gaps)] = np.nan
            np.divide(centred, found.scale, out=d0[tile.within(subdomain.frame)], casting="same_kind")

    with subdomain.ranks.together():
        threads.map(load_part, stack.parts(subdomain.block))
    subdomain.exchange([d0])


def fill_holes(subdomain: Subdomain, d0: Array, spare: Array) -> None:
    """Collective: grow the image into its NaN holes by local means, which carry neither an edge nor the rim's noise.

    What lies too deep inside a hole to affect its rim gets the image's typical value, 0.
    """
    from scipy.ndimage import correlate1d

    def window_sums(values: Array) -> Array:
        ones = np.ones(2 * _FILL_REACH + 1)
        return np.asarray(correlate1d(correlate1d(values, ones, 0, mode="constant"), ones, 1, mode="constant"))

    read, write = subdomain.reader(d0), subdomain.reader(spare)
    holed: list[Box] = list(subdomain.block.tiles())
    for quorum in _FILL_QUORUMS:
        holed = [tile for tile in holed if np.isnan(read(tile)).any()]
        for tile in holed:
            around = tile.grown((_FILL_REACH, _FILL_REACH)) & subdomain.frame
            known = ~np.isnan(read(around))
            counts = window_sums(known.astype(d0.dtype))
            means = window_sums(np.where(known, read(around), 0)) / np.where(counts >= quorum, counts, np.nan)
            write(tile)[:] = np.where(known, read(around), means)[tile.within(around)]
        for tile in holed:
            read(tile)[:] = write(tile)
        subdomain.exchange([d0])
    for tile in subdomain.frame.tiles():
        np.nan_to_num(read(tile), copy=False)
