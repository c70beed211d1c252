"""The caller's arrays that are not in memory: those of h5py, Zarr, Dask, netCDF4 and TensorStore, and mapped files."""

import mmap
from contextlib import suppress
from typing import Any

import numpy as np

from tvstokes_mpi.workspace import Array


def is_lazy(array: Any) -> bool:
    """Whether it is read only where it is indexed."""
    if isinstance(array, np.ndarray):
        return isinstance(array, np.memmap)
    return hasattr(array, "shape") and hasattr(array, "__getitem__") and type_of(array) is not None


def type_of(array: Any) -> np.dtype[Any] | None:
    """An array's type as NumPy has it. TensorStore wraps that in a type of its own."""
    dtype = getattr(array, "dtype", None)
    dtype = getattr(dtype, "numpy_dtype", dtype)
    return dtype if isinstance(dtype, np.dtype) else None


def chunks_of(array: Any) -> tuple[int, ...] | None:
    """The parts in which it is best written. Dask lists the length of every chunk, and Zarr writes shards whole."""
    chunks = getattr(array, "shards", None) or getattr(array, "chunks", None)
    if not isinstance(chunks, tuple) or not chunks:
        return None
    return tuple(int(np.max(each)) for each in chunks)


def read(array: Any, index: Any) -> Array:
    """A copy of a part in memory. It is a masked array if the library gives one."""
    values = array[index]
    if hasattr(values, "compute"):  # Dask's, which would lose its mask on the way to NumPy
        values = values.compute()
    if not np.ma.isMaskedArray(values):
        values = np.array(values)
    forget_pages(array)
    return values


def forget_pages(array: Any) -> None:
    """What has been touched of a mapped file would stay resident. Only a private mapping needs that."""
    if isinstance(array, np.memmap) and array.mode != "c":
        with suppress(AttributeError, OSError, ValueError):
            array._mmap.madvise(mmap.MADV_DONTNEED)  # type: ignore[attr-defined]
