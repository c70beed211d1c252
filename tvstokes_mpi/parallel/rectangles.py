"""Small rectangles of an image, which are filled in from whatever parts of it are read."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from tvstokes_mpi.parallel.geometry import Box, Place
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
        """Return those where these `runs` of rows and of columns cross, in each plane."""
        corners = np.array(list(itertools.product(rows[:, 0], columns[:, 0]))).T
        shape = rows.shape[1], columns.shape[1]
        return cls(np.repeat(planes, corners.shape[1]), np.tile(corners, len(planes)), shape)

    @property
    def key(self) -> Key:
        return self.planes.tobytes(), self.corners.tobytes(), self.shape

    def blank(self, dtype: np.dtype[Any]) -> Array:
        """Return an array of zeros for their values, from an image of that type."""
        return np.zeros((len(self.planes), *self.shape), np.promote_types(dtype, np.float32))

    def reaching_into(self, box: Box) -> Array:
        """Return for each whether it has a pixel in the box."""
        starts, stops = np.array([[span.start, span.stop] for span in box]).T[:, :, None]
        return np.asarray(
            ((self.corners < stops) & (self.corners + np.array(self.shape)[:, None] > starts)).all(axis=0)
        )

    def lying_inside(self, box: Box) -> Array:
        """Return for each whether all of its pixels are in the box."""
        rows, columns = self.corners
        height, width = self.shape
        is_inside = (rows >= box.rows.start) & (rows <= box.rows.stop - height)
        is_inside &= (columns >= box.columns.start) & (columns <= box.columns.stop - width)
        return np.asarray(is_inside)

    def parts_in(self, chosen: Array, place: Place, values: Array, gaps: Array | None) -> Array:
        """Cut the `chosen` ones from the values of a place. They get NaN where pixels are missing, and 0 outside it."""
        box = place.box
        corners = self.corners[:, chosen] - [[box.rows.start], [box.columns.start]]
        planes = np.searchsorted(place.planes, self.planes[chosen])
        if gaps is None and corners.size and self.lying_inside(box)[chosen].all():
            return _as_floats(cut_out(values, self.shape, planes, *corners))
        rows = (corners[0, :, None] + np.arange(self.shape[0]))[:, :, None]
        columns = (corners[1, :, None] + np.arange(self.shape[1]))[:, None]
        index = planes[:, None, None], rows.clip(0, len(box.rows) - 1), columns.clip(0, len(box.columns) - 1)
        found = _as_floats(values[index])
        if gaps is not None:
            found[gaps[index]] = np.nan
        found[(rows != index[1]) | (columns != index[2])] = 0
        return found

    def joined(self, parts: Array, ranks: Ranks, shape: tuple[int, ...]) -> Array:
        """Collective: add up what the ranks have of them. What lies outside planes of that `shape` becomes NaN."""
        values = ranks.sum(parts)
        for axis, size in enumerate(shape):
            positions = self.corners[axis, :, None] + np.arange(self.shape[axis])
            np.moveaxis(values, 1 + axis, 1)[(positions < 0) | (positions >= size)] = np.nan
        return values


def cut_out(values: Array, shape: tuple[int, int], *corners: Array) -> Array:
    """Return copies of the rectangles at these `corners`, which have an index for each axis and must lie inside."""
    *others, height, width = values.shape
    places = *others, height - shape[0] + 1, width - shape[1] + 1
    windows = as_strided(values, (*places, *shape), values.strides + values.strides[-2:])
    if values.strides[-1] != values.itemsize:
        return np.asarray(windows[corners])
    rows = windows.view(f"V{shape[1] * values.itemsize}")  # NumPy copies a row quicker as one item
    return np.asarray(rows[corners].view(values.dtype))


def _as_floats(values: Array) -> Array:
    """Return the values as floats, with NaN for infinite ones."""
    floats = values.astype(np.promote_types(values.dtype, np.float32))
    floats[np.isinf(floats)] = np.nan
    return floats
