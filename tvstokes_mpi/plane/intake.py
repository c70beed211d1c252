"""Reading a plane: a first pass to vet it, and a second into the solver's precision."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.io.disk.digest import MODULUS, digest
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.sampling import Sample, lattice
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.plane.suspects import Suspect, suspect
from tvstokes_mpi.threads import ALONE, Threads
from tvstokes_mpi.workspace import Array

_OFFSET_SAMPLES = 1024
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
    suspect: Suspect | None = None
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
    """One offset and scale for the planes of a piece."""
    known = [found for found in surveys if not found.is_empty] or surveys
    offsets = sorted(found.offset for found in known)
    low, high = min(found.low for found in known), max(found.high for found in known)
    return Survey(
        low,
        high,
        offsets[len(offsets) // 2],
        sum(found.missing for found in surveys),
        bright=max(found.bright for found in surveys),
    )


def survey(stack: Stack, plane: int, subdomain: Subdomain, check_for_signal: Callable[[], None] | None) -> Survey:
    """Collective: read this rank's block once. The result does not depend on the process grid.

    A file's survey has a `check_for_signal`, to call for each tile, and gets a digest.
    """
    ranks, width = subdomain.ranks, subdomain.shape[1]
    typical = Sample(*lattice(subdomain.shape, 1, _OFFSET_SAMPLES))
    peaks = np.full(3, -np.inf)  # minus the lowest value, the highest, and minus the first undeclared pixel's number
    sums = np.zeros(4, np.uint64)  # missing pixels, undeclared ones, and the two digests
    with ranks.together():
        for tile, values, gaps in stack.tiles(plane, subdomain.block):
            if check_for_signal and gaps is not None:
                sums[3:] += np.uint64(_digest_of_gaps(values, gaps, tile))
            values = values if gaps is None else np.where(gaps, np.nan, values)
            typical.take(tile, values)
            low, high, first = float(values.min()), float(values.max()), np.inf
            if not (math.isfinite(low) and math.isfinite(high)):
                known = np.isfinite(values)
                low = float(values.min(where=known, initial=np.inf))
                high = float(values.max(where=known, initial=-np.inf))
                undeclared = ~known if gaps is None else ~(known | gaps)
                if undeclared.any():
                    row, column = np.unravel_index(np.argmax(undeclared), known.shape)
                    first = float(tile.rows[row] * width + tile.columns[column])
                sums[:2] += np.array([np.count_nonzero(~known), np.count_nonzero(undeclared)], np.uint64)
                values = np.where(known, values, np.nan)  # one bit pattern for the digest
            np.maximum(peaks, (-low, high, -first), out=peaks)
            if check_for_signal:
                check_for_signal()
                sums[2:3] += np.uint64(digest(values, tile))
    low, high, first = (ranks.max(peaks) * (-1, 1, -1)).tolist()
    missing, unknown, fingerprint, of_gaps = ranks.sum(sums).tolist()
    if is_empty := low > high:
        low = high = 0.0
    values = ranks.sum(typical.values)
    values = np.sort(values[np.isfinite(values)])
    # The median, unlike the middle of the range, keeps float32's digits where hot pixels or blank borders abound.
    offset, bright = (float(values[len(values) * n // 10]) if len(values) else low for n in (5, 9))
    place = divmod(int(first), width) if unknown else (0, 0)
    doubt = None if stack.is_alpha(plane) else suspect(low, high, values, stack.dtype)
    return Survey(low, high, offset, missing, unknown, place, fingerprint, bright, doubt, is_empty, of_gaps)


def _digest_of_gaps(values: Array, gaps: Array, tile: Box) -> int:
    """The terms of the other pixels are taken out, so that it is 0 for a tile without gaps, however tiles are cut."""
    at_gaps = np.where(gaps & ~np.isnan(values), values, 0)
    return (digest(at_gaps, tile) - digest(np.zeros(tile.shape), tile)) % MODULUS


def load(stack: Stack, plane: int, found: Survey, subdomain: Subdomain, d0: Array, threads: Threads = ALONE) -> None:
    """Collective: read this rank's block into `d0`, a plane over the frame. Missing pixels become NaN."""

    def store(read: tuple[Box, Array, Array | None]) -> None:
        tile, values, gaps = read
        centred = np.subtract(values, found.offset, dtype=np.float64)
        if found.missing:
            centred[np.isinf(centred) if gaps is None else np.isinf(centred) | gaps] = np.nan
        np.divide(centred, found.scale, out=d0[tile.within(subdomain.frame)], casting="same_kind")

    with subdomain.ranks.together():
        threads.map(store, stack.tiles(plane, subdomain.block))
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
