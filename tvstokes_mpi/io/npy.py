"""NumPy's `.npy` files."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.io.draft import Draft
from tvstokes_mpi.io.stack import Stored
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


def open_image(path: Path) -> Stored:
    mapped = np.lib.format.open_memmap(path, "r")
    by_columns = not mapped.flags.c_contiguous
    array = RawArray(path, mapped.offset, mapped.shape, mapped.dtype, "F" if by_columns else "C")
    tall = (1024, *[16] * (mapped.ndim - 1))  # wide tiles would touch a page for every pixel
    return Stored(array, str(path), chunks=tall if by_columns else None)


def lay_out(draft: Draft, shape: tuple[int, ...], dtype: np.dtype[Any]) -> int:
    """Returns the offset of the pixels."""
    np.lib.format.write_array_header_1_0(draft, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    draft.truncate(draft.tell() + math.prod(shape) * dtype.itemsize)
    return draft.tell()
