"""How far neighbouring tiles disagree. At a sample of cuts, both give their values for the same pixels."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.sampling import runs
from tvstokes_mpi.parallel.subdomain import Reader
from tvstokes_mpi.planning.tiling import Tiling
from tvstokes_mpi.workspace import Array

VISIBLE = 0.1  # in units of sigma; the result itself keeps about a quarter of the noise

_CUTS, _VALUES = 12, 144  # along each axis, and of each cut


class Seams:
    """A cut is named by its axis and the tile after it, counted through all pieces. It is that tile's first layer."""

    def __init__(self, tiling: Tiling, pieces: int) -> None:
        self._tiling, self._sampled = tiling, set()
        for axis, count in enumerate(tiling.counts):
            cuts = [pieces, *tiling.counts[:axis], count - 1, *tiling.counts[axis + 1 :]]
            for cut in runs(math.prod(cuts), 1, _CUTS)[:, 0] if count > 1 else ():
                place = np.add(np.unravel_index(cut, cuts), np.arange(len(cuts)) == axis + 1)
                self._sampled.add((axis, int(np.ravel_multi_index(place, (pieces, *tiling.counts)))))

    def sample(self, tile: int, readers: list[Reader], first: int) -> dict[str, list[float]]:
        """At the cuts that a tile borders on. It has a reader for each slice from `first` on, or one for an image."""
        tiling, found = self._tiling, {}
        for axis in range(len(tiling.shape)):
            for after in {tile, tile + math.prod(tiling.counts[axis + 1 :])}:
                if (axis, after) in self._sampled and after // tiling.count == tile // tiling.count:
                    spans = tiling.spans(after % tiling.count)[0]
                    spans[axis] = spans[axis][:1]
                    found[f"{axis} {after}"] = [float(f"{value:.9g}") for value in _thinned(spans, readers, first)]
        return found

    def worst(self, samples: Iterable[dict[str, list[float]]], sigmas: list[float]) -> float | None:
        """The largest root mean square of a cut's differences, in units of its piece's sigma."""
        sides: dict[str, list[Array]] = {}
        for cut, values in (each for sample in samples for each in sample.items()):
            sides.setdefault(cut, []).append(np.array(values))
        scaled = ((a - b, sigmas[int(cut.split()[1]) // self._tiling.count]) for cut, (a, b) in sides.items())
        return max(
            (math.sqrt(np.mean(np.nan_to_num(each / sigma) ** 2)) for each, sigma in scaled if sigma), default=None
        )


def _thinned(spans: list[range], readers: list[Reader], first: int) -> Iterator[float]:
    depths = spans[0] if len(spans) == 3 else range(first, first + 1)
    depths = depths[:: math.ceil(len(depths) / math.isqrt(_VALUES))]
    for z in depths:
        values = readers[z - first](Box(*spans[-2:])).ravel()
        yield from values[
            np.linspace(0, values.size - 1, min(values.size, _VALUES // len(depths))).astype(int)
        ].tolist()
