"""Small rectangles of an image, which are filled in from whatever parts of it are read."""

import itertools
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.parallel.geometry import Place
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.workspace import Array

Key = tuple[bytes, bytes, tuple[int, int]]


@dataclass(frozen=True)
class Rectangles:
    """Rectangles of one `shape`, in these `planes` and at these `corners`: a row of rows, and one of columns."""

    planes: Array
    corners: Array
    shape: tuple[int, int]

    @classmethod
    def at_crossings(cls, planes: Sequence[int], rows: Array, columns: Array) -> "Rectangles":
        """Of these `runs`, in each plane."""
        corners = np.array(list(itertools.product(rows[:, 0], columns[:, 0]))).T
        shape = rows.shape[1], columns.shape[1]
        return cls(np.repeat(planes, corners.shape[1]), np.tile(corners, len(planes)), shape)

    @property
    def key(self) -> Key:
        return self.planes.tobytes(), self.corners.tobytes(), self.shape

    def blank(self, stack: Stack) -> Array:
        """An array for their values."""
        return np.zeros((len(self.planes), *self.shape), np.promote_types(stack.dtype, np.float32))

    def parts_in(self, chosen: Array, place: Place, values: Array, gaps: Array | None) -> Array:
        """The `chosen` ones, from the values of a place. They have NaN where pixels are missing, and 0 outside it."""
        box = place.box
        rows = (self.corners[0, chosen, None] + np.arange(self.shape[0]) - box.rows.start)[:, :, None]
        columns = (self.corners[1, chosen, None] + np.arange(self.shape[1]) - box.columns.start)[:, None]
        planes = np.searchsorted(place.planes, self.planes[chosen])[:, None, None]
        index = planes, rows.clip(0, len(box.rows) - 1), columns.clip(0, len(box.columns) - 1)
        found = values[index].astype(np.promote_types(values.dtype, np.float32))
        found[np.isinf(found)] = np.nan
        if gaps is not None:
            found[gaps[index]] = np.nan
        found[(rows != index[1]) | (columns != index[2])] = 0
        return found

    def joined(self, parts: Array, ranks: Ranks, stack: Stack) -> Array:
        """Collective: their values, from what each rank has of them. What lies outside the image is NaN."""
        values = ranks.sum(parts)
        for axis, size in enumerate(stack.shape):
            positions = self.corners[axis, :, None] + np.arange(self.shape[axis])
            np.moveaxis(values, 1 + axis, 1)[(positions < 0) | (positions >= size)] = np.nan
        return values


class Collector:
    """Fills in rectangles from what the survey reads, which saves the pass that they would need."""

    def __init__(self, stack: Stack, wanted: list[Rectangles]) -> None:
        self._stack = stack
        self._wanted = wanted
        self._parts = [each.blank(stack) for each in wanted]
        self._values_seen = 0
        self._lock = threading.Lock()

    def take(self, place: Place, values: Array, gaps: Array | None) -> None:
        """On any thread."""
        starts = np.array([[span.start] for span in place.box])
        stops = np.array([[span.stop] for span in place.box])
        with self._lock:
            self._values_seen += values.size
            for each, parts in zip(self._wanted, self._parts, strict=True):
                reaches_in = (each.corners < stops) & (each.corners + np.array(each.shape)[:, None] > starts)
                (chosen,) = np.nonzero(reaches_in.all(axis=0) & np.isin(each.planes, place.planes))
                parts[chosen] += each.parts_in(chosen, place, values, gaps)

    def collected(self, ranks: Ranks) -> dict[Key, Array]:
        """Collective: their values. None, unless this run's survey has read each pixel just once."""
        (seen,) = ranks.sum(np.array([self._values_seen]))
        if seen != math.prod(self._stack.axes.shape):
            return {}
        pairs = zip(self._wanted, self._parts, strict=True)
        return {each.key: each.joined(parts, ranks, self._stack) for each, parts in pairs}
