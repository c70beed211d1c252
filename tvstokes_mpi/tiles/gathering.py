"""Samples of an image that no rank holds: small rectangles, read straight from its file."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.image.cells import Groups
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.parallel.geometry import Box, Place, split
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.workspace import Array

_LEAST_CELL = 128  # pixels along each side
_PLAIN_ROWS, _PLAIN_ROW_BYTES = 32, 1 << 13  # of a cell in a file that has whole rows


class Gatherer:
    """Reads small rectangles from a stack. Its methods are collective over the `ranks`.

    The same rectangles are soon wanted from the other planes of a chunk. So it takes them from up to `ahead` at once.
    """

    def __init__(self, ranks: Ranks, stack: Stack, ahead: int = 1) -> None:
        self.ranks = ranks
        self.stack = stack
        self._groups = Groups(stack.axes, stack.depths)
        self._ahead = ahead
        self._planes: list[int] = []  # of which it holds rectangles
        self._held: dict[tuple[bytes, tuple[int, int]], Array] = {}  # by their corners and shape

    def rectangles(self, planes: Array, corners: Array, shape: tuple[int, int]) -> Array:
        """One of this shape from each plane and corner. What is missing or outside the image is NaN."""
        if min(self._ahead, self._groups.depth) == 1 or not len(planes) or np.ptp(planes):
            return self._gather(planes, corners, shape).astype(np.float64)
        plane = int(planes[0])
        if plane not in self._planes:
            group = self._groups.planes_of(self._groups.group_of(plane))
            self._planes = group[group.index(plane) :][: self._ahead]
            self._held = {}
        key = corners.tobytes(), shape
        if key not in self._held:
            count = len(self._planes)
            values = self._gather(np.repeat(self._planes, len(planes)), np.tile(corners, count), shape)
            self._held[key] = values.reshape(count, len(planes), *shape)
        return self._held[key][self._planes.index(plane)].astype(np.float64)

    def mosaic(self, planes: Sequence[int], rows: Array, columns: Array) -> Array:
        """Each plane's pixels at the crossings of these `runs`."""
        corners = np.array(list(itertools.product(rows[:, 0], columns[:, 0]))).T
        shape = rows.shape[1], columns.shape[1]
        count = corners.shape[1]
        if self._ahead > 1:
            squares = np.array([self.rectangles(np.full(count, plane), corners, shape) for plane in planes])
        else:
            squares = self.rectangles(np.repeat(planes, count), np.tile(corners, len(planes)), shape)
        by_place = squares.reshape(len(planes), len(rows), len(columns), *shape)
        return by_place.swapaxes(2, 3).reshape(len(planes), rows.size, columns.size)

    def _cell(self) -> Array:
        """The rows and columns within which all that is wanted is read together."""
        stack = self.stack
        if stack.stored.order == "C":
            return np.array([_PLAIN_ROWS, _PLAIN_ROW_BYTES // stack.dtype.itemsize])
        unit = stack.unit if stack.stored.is_encoded else (1, 1)
        return np.array([math.ceil(_LEAST_CELL / size) * size for size in unit])

    def _gather(self, planes: Array, corners: Array, shape: tuple[int, int]) -> Array:
        stack = self.stack
        ranks = self.ranks
        result = np.zeros((len(planes), *shape), np.promote_types(stack.dtype, np.float32))
        cell = self._cell()
        parts = list(self._by_cell(planes, corners, shape, cell))
        with ranks.together():
            for n in split(len(parts), ranks.size)[ranks.rank]:
                position, chosen = parts[n]
                box = Box(*map(range, (position * cell).tolist(), ((position + 1) * cell).tolist()))
                result[chosen] += self._read(planes[chosen], corners[:, chosen], shape, box & Box.of(stack.shape))
        ranks.sum(result)
        for axis, size in enumerate(stack.shape):
            positions = corners[axis, :, None] + np.arange(shape[axis])
            np.moveaxis(result, 1 + axis, 1)[(positions < 0) | (positions >= size)] = np.nan
        return result

    def _by_cell(
        self, planes: Array, corners: Array, shape: tuple[int, int], cell: Array
    ) -> Iterator[tuple[Array, Array]]:
        """For each cell of each group of planes: its position, and the numbers of the rectangles that reach into it."""
        if not len(planes):
            return
        distinct, inverse = np.unique(planes, return_inverse=True)
        groups = np.array([self._groups.group_of(plane) for plane in distinct.tolist()])[inverse]
        first = np.maximum(corners, 0) // cell[:, None]
        last = (np.minimum(corners + np.array(shape)[:, None], np.array(self.stack.shape)[:, None]) - 1) // cell[
            :, None
        ]
        entries = []
        for step in np.ndindex(*(last - first).max(axis=1) + 1):
            positions = first + np.array(step)[:, None]
            (reaching,) = np.nonzero((positions <= last).all(axis=0))
            entries.append(np.vstack([groups[reaching], positions[:, reaching], reaching]))
        table = np.hstack(entries)
        table = table[:, np.lexsort(table[2::-1])]
        for part in np.split(table, np.flatnonzero(np.diff(table[:3]).any(axis=0)) + 1, axis=1):
            yield part[1:3, 0], part[3]

    def _read(self, planes: Array, corners: Array, shape: tuple[int, int], cell: Box) -> Array:
        """The rectangles, with zeros for what they have outside the `cell`."""
        starts = corners.min(axis=1).tolist()
        stops = (corners.max(axis=1) + shape).tolist()
        box = Box(*map(range, starts, stops)) & cell
        distinct, inverse = np.unique(planes, return_inverse=True)
        place = Place(distinct.tolist(), box)
        values = self.stack.read_place(place)
        with reading(self.stack.name):
            gaps = self.stack.gaps_in(place.planes, box, values)

        rows = (corners[0, :, None] + np.arange(shape[0]) - box.rows.start)[:, :, None]
        columns = (corners[1, :, None] + np.arange(shape[1]) - box.columns.start)[:, None]
        index = inverse[:, None, None], rows.clip(0, len(box.rows) - 1), columns.clip(0, len(box.columns) - 1)
        found = values[index].astype(np.promote_types(values.dtype, np.float32))
        found[np.isinf(found)] = np.nan
        if gaps is not None:
            found[gaps[index]] = np.nan
        found[(rows != index[1]) | (columns != index[2])] = 0
        return found
