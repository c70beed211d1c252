"""Samples of an image that no rank holds: small rectangles, read straight from its file."""

import math
import threading
from collections.abc import Iterator, Mapping

import numpy as np

from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.image.cells import Groups
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.parallel.geometry import Box, Place, share_of
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.rectangles import Key, Rectangles
from tvstokes_mpi.workspace import Array

_LEAST_CELL, _CELL_IN_MEMORY = 128, 512  # pixels along each side
_PLAIN_ROWS, _PLAIN_ROW_BYTES = 32, 1 << 13  # of a cell in a file that has whole rows


class Gatherer:
    """Reads rectangles from a stack, unless they are `known`. It is collective over the `ranks`.

    The same rectangles are soon wanted from the other planes of a chunk. So it takes them from up to `ahead` at once.
    """

    def __init__(self, ranks: Ranks, stack: Stack, ahead: int, known: Mapping[Key, Array]) -> None:
        self.ranks = ranks
        self.stack = stack
        self._groups = Groups(stack.axes, stack.depths)
        self._ahead = min(ahead, self._groups.depth)
        self._known = known
        self._planes: list[int] = []  # of which it holds rectangles
        self._held: dict[tuple[bytes, tuple[int, int]], Array] = {}  # by their corners and shape

    def take(self, wanted: Rectangles) -> Array:
        """Return their values, in float64. What is missing or outside the image is NaN."""
        if wanted.key in self._known:
            return self._known[wanted.key].astype(np.float64)
        if self._ahead == 1 or len(np.unique(wanted.planes)) != 1:
            return self._gather(wanted).astype(np.float64)
        plane = int(wanted.planes[0])
        if plane not in self._planes:
            group = self._groups.planes_of(self._groups.group_of(plane))
            self._planes = group[group.index(plane) :][: self._ahead]
            self._held = {}
        key = wanted.corners.tobytes(), wanted.shape
        if key not in self._held:
            count = len(self._planes)
            planes = np.repeat(self._planes, len(wanted.planes))
            values = self._gather(Rectangles(planes, np.tile(wanted.corners, count), wanted.shape))
            self._held[key] = values.reshape(count, -1, *wanted.shape)
        return self._held[key][self._planes.index(plane)].astype(np.float64)

    def _cell(self) -> Array:
        """The rows and columns within which all that is wanted is read together."""
        stack = self.stack
        if stack.stored.order == "C":
            return np.array([_PLAIN_ROWS, _PLAIN_ROW_BYTES // stack.dtype.itemsize])
        if isinstance(stack.stored.array, np.ndarray):
            return np.array([_CELL_IN_MEMORY] * 2)
        unit = stack.unit if stack.stored.is_encoded else (1, 1)
        return np.array([math.ceil(_LEAST_CELL / size) * size for size in unit])

    def _gather(self, wanted: Rectangles) -> Array:
        stack = self.stack
        ranks = self.ranks
        parts = wanted.blank(stack.dtype)
        places = list(self._places(wanted))
        with ranks.together():
            for n in share_of(len(places), ranks.size, ranks.rank):
                place, chosen = places[n]
                values = stack.read_place(place)
                with reading(stack.name):
                    gaps = stack.gaps_in(place.planes, place.box, values)
                parts[chosen] += wanted.parts_in(chosen, place, values, gaps)
        return wanted.joined(parts, ranks, stack.shape)

    def _places(self, wanted: Rectangles) -> Iterator[tuple[Place, Array]]:
        """Yield for each cell of each group of planes what to read of it, and the numbers of the rectangles there."""
        if not len(wanted.planes):
            return
        cell = self._cell()[:, None]
        starts = np.maximum(wanted.corners, 0)
        stops = np.minimum(wanted.corners + np.array(wanted.shape)[:, None], np.array(self.stack.shape)[:, None])
        distinct, inverse = np.unique(wanted.planes, return_inverse=True)
        groups = np.array([self._groups.group_of(plane) for plane in distinct.tolist()])[inverse]

        first = starts // cell
        last = (stops - 1) // cell
        entries = []  # rows of the group, the cell's row and column, and the rectangle
        for step in np.ndindex(*(last - first).max(axis=1) + 1):
            positions = first + np.array(step)[:, None]
            (reaching,) = np.nonzero((positions <= last).all(axis=0))
            entries.append(np.vstack([groups[reaching], positions[:, reaching], reaching]))
        table = np.hstack(entries)
        table = table[:, np.lexsort(table[2::-1])]

        for of_cell in np.split(table, np.flatnonzero(np.diff(table[:3]).any(axis=0)) + 1, axis=1):
            chosen = of_cell[3]
            corner = of_cell[1:3, :1] * cell
            start = np.maximum(starts[:, chosen], corner).min(axis=1)
            stop = np.minimum(stops[:, chosen], corner + cell).max(axis=1)
            box = Box(*map(range, start.tolist(), stop.tolist()))
            yield Place(np.unique(wanted.planes[chosen]).tolist(), box), chosen


class Collector:
    """Fills in rectangles from what the survey reads, which saves the pass that they would need."""

    def __init__(self, stack: Stack, wanted: list[Rectangles]) -> None:
        self._stack = stack
        self._wanted = wanted
        self._parts = [each.blank(stack.dtype) for each in wanted]
        self._values_seen = 0
        self._lock = threading.Lock()

    def take(self, place: Place, values: Array, gaps: Array | None) -> None:
        """Fill in what a place holds of them. Any thread may call this."""
        with self._lock:
            self._values_seen += values.size
            for each, parts in zip(self._wanted, self._parts, strict=True):
                (chosen,) = np.nonzero(each.reaching_into(place.box) & np.isin(each.planes, place.planes))
                parts[chosen] += each.parts_in(chosen, place, values, gaps)

    def collected(self, ranks: Ranks) -> dict[Key, Array]:
        """Collective: return their values, or nothing unless this run's survey has read each pixel just once."""
        (seen,) = ranks.sum(np.array([self._values_seen]))
        if seen != math.prod(self._stack.axes.shape):
            return {}
        pairs = zip(self._wanted, self._parts, strict=True)
        return {each.key: each.joined(parts, ranks, self._stack.shape) for each, parts in pairs}
