"""Reading the frames of a rank's tiles, each in one piece."""

import math
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.io.image.cells import Groups
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.planning.tiling import Tiling
from tvstokes_mpi.system.threads import Threads
from tvstokes_mpi.workspace import Array


@dataclass(frozen=True)
class _Read:
    place: Place
    values: Array


class FrameReader:
    """Reads a tile's frame from all pieces of a group at once, as they share chunks.

    Neighbours in a row of tiles need the chunks on both sides of their cut. So it keeps those for the next tile.
    """

    def __init__(self, stack: Stack, groups: Groups, tiling: Tiling, threads: Threads) -> None:
        self._stack = stack
        self._groups = groups
        self._tiling = tiling
        self._threads = threads
        self._last: _Read | None = None

    def stack_for(self, plane: int, tile: int) -> Stack:
        """Return a stack that has in memory this tile's frame of the piece to which `plane` belongs."""
        axes = self._stack.axes
        frame = self._tiling.frame_around(self._tiling.core_of(tile))
        region = list(self._groups.region_of(self._groups.group_of(plane)))
        for axis, part in zip(axes.of_piece, frame.slices, strict=True):
            region[axis] = part
        place = self._widened(axes.place_of(tuple(region)))
        if self._last is None or self._last.place != place:
            self._last = self._read(place)
        return self._stack.loaded(place, self._last.values)

    def _widened(self, place: Place) -> Place:
        """Widen a place to the end of its last chunks, which are decoded anyway."""
        width = self._stack.unit[1]
        if not self._tiling.keeps_columns(width):
            return place
        rows, columns = place.box
        stop = min(math.ceil(columns.stop / width) * width, self._stack.shape[1])
        return Place(place.planes, Box(rows, range(columns.start, stop)))

    def _read(self, place: Place) -> _Read:
        kept = self._first_columns(place)
        self._last = None
        rows, columns = place.box
        values = np.empty((len(place.planes), len(rows), len(columns)), self._stack.dtype)
        known = kept.shape[-1]
        values[..., :known] = kept
        if known < len(columns):
            self._stack.read_place(Place(place.planes, Box(rows, columns[known:])), self._threads, values[..., known:])
        return _Read(place, values)

    def _first_columns(self, place: Place) -> Array:
        """A copy of as many of them as the last frame has."""
        rows, columns = place.box
        last = self._last
        if last and last.place.planes == place.planes and last.place.box.rows == rows:
            known = last.place.box.columns
            if columns.start in known and self._tiling.keeps_columns(self._stack.unit[1]):
                return last.values[..., columns.start - known.start : columns.stop - known.start].copy()
        return np.empty((len(place.planes), len(rows), 0), self._stack.dtype)
