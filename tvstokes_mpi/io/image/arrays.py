"""Arrays that are read only where they are indexed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from tvstokes_mpi.io.image.regions import Grid, Index, Region, Sizes, box_of, cut, shape_of, within
from tvstokes_mpi.workspace import Array


class Readable(Protocol):
    """An array that need not be in memory, such as one of NumPy's, h5py's or those below."""

    @property
    def shape(self) -> Sizes: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, index: Index, /) -> Array: ...


class Writable(Protocol):
    """A caller's array that takes a result."""

    @property
    def shape(self) -> Sizes: ...

    @property
    def dtype(self) -> Any: ...

    def __setitem__(self, index: Any, values: Any, /) -> None: ...


class Computed:
    """An array whose values a function computes when they are read."""

    def __init__(self, shape: Sequence[int], dtype: DTypeLike, read: Callable[[Index], ArrayLike]) -> None:
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self._read = read

    def __getitem__(self, index: Index) -> Array:
        return np.asarray(self._read(index))


def viewed_as(array: Readable, dtype: np.dtype[Any]) -> Computed:
    """The same bytes as values of another type."""
    return Computed(array.shape, dtype, lambda index: np.asarray(array[index]).view(dtype))


class RegionArray(ABC):
    """An array that is read a region at a time, by any number of threads."""

    shape: Sizes
    dtype: np.dtype[Any]

    @abstractmethod
    def read(self, region: Region) -> Array: ...

    def __getitem__(self, index: Index) -> Array:
        box, shape = box_of(index, self.shape)
        return self.read(box.slices).reshape(shape)


class ChunkedArray(RegionArray):
    """An array whose chunks are decoded whole."""

    grid: Grid

    @abstractmethod
    def read_chunk(self, chunk: Region) -> Array:
        """Return a chunk's values, which may extend beyond the array's end."""

    def read(self, region: Region) -> Array:
        parts = list(cut(region, self.grid.sizes))
        if len(parts) == 1:  # the chunk may be huge
            chunk = self.grid.around(region)
            return self.read_chunk(chunk)[within(region, chunk)]
        values = np.empty(shape_of(region), self.dtype)
        for part in parts:
            chunk = self.grid.around(part)
            values[within(part, region)] = self.read_chunk(chunk)[within(part, chunk)]
        return values


class WritableArray(RegionArray):
    """An array in hidden files. `chunks` are the parts that are decoded whole, and `cell` is what is written whole."""

    chunks: Sizes
    cell: Sizes

    @abstractmethod
    def write(self, region: Region, values: Array) -> None:
        """The region must be made of whole cells."""


class Reordered(WritableArray):
    """A file's array with the image's axes. The file has them in this `order`, which may omit those of length one."""

    def __init__(self, filed: WritableArray, order: Sequence[int], shape: Sizes) -> None:
        self.filed = filed
        self.shape = shape
        self.dtype = filed.dtype
        self.order = list(order)
        self.chunks = in_image_order(filed.chunks, order, len(shape))
        self.cell = in_image_order(filed.cell, order, len(shape))

    def read(self, region: Region) -> Array:
        return self.as_image(self.filed.read(self._in_file(region)))

    def write(self, region: Region, values: Array) -> None:
        kept = values.reshape([values.shape[axis] for axis in sorted(self.order)])
        self.filed.write(self._in_file(region), kept.transpose(np.argsort(np.argsort(self.order))))

    def _in_file(self, region: Region) -> Region:
        return tuple(region[axis] for axis in self.order)

    def as_image(self, values: Array) -> Array:
        """Values from the file, with the image's axes."""
        shape = in_image_order(values.shape, self.order, len(self.shape))
        return values.transpose(np.argsort(self.order)).reshape(shape)

    def in_image(self, region: Region) -> Region:
        """A region of the file, with the image's axes."""
        by_axis = dict(zip(self.order, region, strict=True))
        return tuple(by_axis.get(axis, slice(0, 1)) for axis in range(len(self.shape)))


def in_image_order(sizes: Sequence[int], order: Sequence[int], dimensions: int) -> Sizes:
    """Lengths along a file's axes, which are the image's in this `order`, as lengths along the image's."""
    by_axis = dict(zip(order, sizes, strict=True))
    return tuple(by_axis.get(axis, 1) for axis in range(dimensions))
