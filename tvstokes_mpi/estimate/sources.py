"""Where a piece's samples are taken from. The places are the same for all sources; `sampler.py` chooses them."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.noise.patches import PATCH
from tvstokes_mpi.parallel.domain import Domain
from tvstokes_mpi.parallel.geometry import TILE_PIXELS, Place
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.rectangles import Rectangles, cut_out
from tvstokes_mpi.parallel.sampling import scatter, thresholds
from tvstokes_mpi.workspace import Array, Planes, Shape

_MOST_TRIES = 8  # times as many patches, where nearly all are blank


class Source(ABC):
    """A piece: some `planes` of one `shape`, and what their survey has `found`. Its methods are collective."""

    def __init__(self, ranks: Ranks, planes: Sequence[int], shape: Shape, found: Survey) -> None:
        self.ranks = ranks
        self.planes = planes
        self.shape = shape
        self.found = found

    @abstractmethod
    def take(self, wanted: Rectangles) -> Array:
        """Return `(image - offset) / scale` in the solver's precision. What is missing or outside the image is NaN."""

    def further_corners(self, count: int) -> Iterator[Array]:
        """Yield corners at which to look for `count` patches that hold something, in a piece that is nearly blank."""
        yield from np.split(scatter(self.shape, PATCH, _MOST_TRIES * count), _MOST_TRIES, axis=1)


class InMemory(Source):
    """A plane or three colours, which the ranks have loaded."""

    def __init__(self, domain: Domain, channels: Planes, found: Survey) -> None:
        super().__init__(domain.ranks, range(len(channels)), domain.shape, found)
        self._domain = domain
        self._channels = channels

    def take(self, wanted: Rectangles) -> Array:
        """The rectangles must lie in one plane."""
        block = self._domain.block
        plane = int(wanted.planes[0])
        values = self._channels[plane][self._domain.inner]
        rows, columns = wanted.corners[0] - block.rows.start, wanted.corners[1] - block.columns.start
        is_inside = wanted.lying_inside(block)
        if self.ranks.size == 1 and is_inside.all():
            return cut_out(values, wanted.shape, rows, columns)

        parts = wanted.blank(values.dtype)
        at_once = max(TILE_PIXELS // math.prod(wanted.shape), 1)
        (inside,) = np.nonzero(is_inside)
        for start in range(0, len(inside), at_once):
            some = inside[start : start + at_once]
            parts[some] = cut_out(values, wanted.shape, rows[some], columns[some])
        (cut,) = np.nonzero(wanted.reaching_into(block) & ~is_inside)
        parts[cut] = wanted.parts_in(cut, Place([plane], block), values[None], None)
        return wanted.joined(parts, self.ranks, self.shape)

    def further_corners(self, count: int) -> Iterator[Array]:
        """With all pixels at hand, it can draw them from those that hold something, however few these are."""
        domain = self._domain
        read = domain.reader(self._channels[0])
        tiles = list(domain.block.tiles())
        own = sum(np.count_nonzero(np.abs(read(tile)) > 0) for tile in tiles)
        (total,) = self.ranks.sum(np.array([own]))
        step = PATCH // 2
        found = []
        for tile in tiles:
            is_occupied = np.abs(read(tile)) > 0
            if is_occupied.any():
                is_drawn = thresholds(tile) * total < count
                places = np.argwhere(is_occupied & is_drawn) + np.array([tile.rows.start, tile.columns.start])
                found += (places // step * step - step // 2).tolist()
        corners = np.array(list(itertools.chain.from_iterable(self.ranks.collect(found))), int).reshape(-1, 2)
        if len(corners):
            yield np.clip(np.unique(corners, axis=0), 0, np.subtract(self.shape, PATCH)).T
