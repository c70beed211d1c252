"""Arrays that are read only where they are indexed."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.workspace import Array


class RawArray:
    """An uncompressed array in a file. Each read maps it anew, so that what was read does not stay resident."""

    def __init__(self, path: Path, offset: int, shape: tuple[int, ...], dtype: Any, order: Any = "C") -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._path, self._offset, self._order = path, offset, order
        self._map()  # fails now if the file is too short

    def _map(self) -> Array:
        return np.memmap(self._path, self.dtype, "r", self._offset, self.shape, self._order)

    def __getitem__(self, index: Any) -> Array:
        return np.array(self._map()[index], order="C")


class Computed:
    """An array whose values a function gives for a full index, of a number or a slice for each axis."""

    def __init__(self, shape: Sequence[int], dtype: Any, read: Callable[[tuple[Any, ...]], Any]) -> None:
        self.shape, self.dtype, self._read = tuple(shape), np.dtype(dtype), read

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        return np.asarray(self._read(index))


def spans_of(index: tuple[Any, ...], shape: tuple[int, ...]) -> tuple[list[range], list[int]]:
    """What a full index covers along each axis, and the shape of its result."""
    spans = [range(n)[i] if isinstance(i, slice) else range(i, i + 1) for i, n in zip(index, shape, strict=True)]
    return spans, [len(span) for span, i in zip(spans, index, strict=True) if isinstance(i, slice)]
