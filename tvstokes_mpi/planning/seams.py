"""How far neighbouring tiles disagree. At a sample of cuts, both give their values for the same pixels."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.parallel.domain import Reader
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.sampling import runs
from tvstokes_mpi.planning.tiling import Tiling
from tvstokes_mpi.workspace import Array

VISIBLE = 0.1  # in units of sigma; the result itself keeps about a quarter of the noise

_CUTS, _VALUES = 12, 144  # along each axis, and of each cut


@dataclass(frozen=True)
class SeamSample:
    """One tile's values at the cut along `axis` that lies before the tile `after`."""

    axis: int
    after: int
    values: list[float]


class Seams:
    """Chooses some cuts between tiles, and compares the tiles' values there.

    A cut is named by its axis and the tile after it, counted through all pieces. It is that tile's first layer.
    """

    def __init__(self, tiling: Tiling, pieces: int) -> None:
        self._tiling = tiling
        self._sampled: set[tuple[int, int]] = set()
        all_tiles = (pieces, *tiling.counts)
        for axis, count in enumerate(tiling.counts):
            if count == 1:
                continue
            cuts = list(all_tiles)
            cuts[1 + axis] -= 1
            for cut in runs(math.prod(cuts), 1, _CUTS)[:, 0]:
                after = list(np.unravel_index(cut, cuts))
                after[1 + axis] += 1
                self._sampled.add((axis, int(np.ravel_multi_index(after, all_tiles))))

    def sample(self, tile: int, readers: list[Reader], first: int) -> list[SeamSample]:
        """Sample a tile's result along the cuts that it borders on.

        There is a reader for each slice from `first` on, or one for an image.

        They give NaN for missing pixels, whose values in the solver never reach the output.
        """
        tiling = self._tiling
        found = []
        for axis in range(len(tiling.shape)):
            for after in {tile, tile + math.prod(tiling.counts[axis + 1 :])}:
                if (axis, after) in self._sampled and after // tiling.count == tile // tiling.count:
                    layer = list(tiling.core_of(after % tiling.count))
                    layer[axis] = layer[axis][:1]
                    values = [float(f"{value:.9g}") for value in _thinned(Box(*layer), readers, first)]
                    found.append(SeamSample(axis, after, values))
        return found

    def worst(self, samples: Iterable[SeamSample], sigmas: list[float]) -> float | None:
        """The largest root mean square of a cut's differences, in units of its piece's sigma."""
        sides: dict[tuple[int, int], list[Array]] = {}
        for sample in samples:
            sides.setdefault((sample.axis, sample.after), []).append(np.array(sample.values))
        seams = []
        for (_, after), (one, other) in sides.items():
            sigma = sigmas[after // self._tiling.count]
            differences = (one - other)[np.isfinite(one - other)]
            if sigma and differences.size:
                seams.append(math.sqrt(np.mean((differences / sigma) ** 2)))
        return max(seams, default=None)


def _thinned(box: Box, readers: list[Reader], first: int) -> Iterator[float]:
    depths = box[0] if len(box) == 3 else range(first, first + 1)
    depths = depths[:: math.ceil(len(depths) / math.isqrt(_VALUES))]
    for z in depths:
        values = readers[z - first](box.in_plane).ravel()
        count = min(values.size, _VALUES // len(depths))
        yield from values[np.linspace(0, values.size - 1, count).astype(int)].tolist()
