"""Small samples of a distributed image that are the same on any process grid."""

from functools import lru_cache

import numpy as np
from numpy.typing import DTypeLike

from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.workspace import Array

# Steps that never repeat, and that fill a square more evenly than any others: the plastic number's inverse powers.
_STRIDES = (0.7548776662466927, 0.5698402909980532)


def runs(size: int, length: int, most: int) -> Array:
    """Up to `most` runs of `length` indices, spread evenly over an axis without overlap. One run per row."""
    length = min(length, size)
    count = min(most, size // length)
    starts = (2 * np.arange(count) + 1) * size // (2 * count) - length // 2
    return np.clip(starts, 0, size - length)[:, None] + np.arange(length)


@lru_cache(maxsize=16)
def lattice(shape: tuple[int, int], length: int, most: int) -> tuple[Array, Array]:
    """The `runs` along y and x of about `most` squares with sides of `length`, as far as they fit."""
    across = len(runs(shape[1], length, round(most**0.5)))
    rows = runs(shape[0], length, most // across)
    return rows, runs(shape[1], length, most // len(rows))


class Sample:
    """Collects the pixels at the crossings of some rows and columns from the tiles that pass by."""

    def __init__(self, rows: Array, columns: Array, dtype: DTypeLike = np.float64) -> None:
        self._indices = rows.ravel(), columns.ravel()
        self.values = np.zeros((rows.size, columns.size), dtype)

    def take(self, tile: Box, values: Array) -> None:
        """Keep the wanted pixels of a tile."""
        y, x = (slice(*i.searchsorted((s.start, s.stop))) for i, s in zip(self._indices, tile, strict=True))
        rows, columns = self._indices[0][y] - tile.rows.start, self._indices[1][x] - tile.columns.start
        self.values[y, x] = _crossings(values, rows, columns)


def _crossings(values: Array, rows: Array, columns: Array) -> Array:
    """An axis at a time is quicker, but copies whole rows."""
    return values[rows].take(columns, 1) if values.shape[1] <= 4 * len(columns) else values[rows[:, None], columns]


def thresholds(box: Box) -> Array:
    """A number in [0, 1) for each pixel, fixed by its place and spread evenly over any neighbourhood."""
    rows, columns = (np.arange(span.start, span.stop) * stride for span, stride in zip(box, _STRIDES, strict=True))
    return np.add.outer(rows, columns) % 1


@lru_cache(maxsize=4)
def scatter(shape: tuple[int, int], side: int, count: int) -> Array:
    """The first rows and the first columns of squares that are spread evenly, but follow no grid."""
    return (np.outer(_STRIDES, np.arange(count)) % 1 * np.subtract(shape, side - 1)[:, None]).astype(int)
