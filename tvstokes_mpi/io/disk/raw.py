"""Uncompressed arrays in files. A region is moved in as few calls as the layout allows."""

import math
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk.files import OpenFile
from tvstokes_mpi.io.image.arrays import RegionArray
from tvstokes_mpi.io.image.regions import Region, Sizes, shape_of
from tvstokes_mpi.workspace import Array

_PAGE = 1 << 12  # bytes; the system reads no less
_SMALL_READ = 1 << 18  # bytes that a parallel file system moves in the time that a call takes
_LARGEST_BUFFER = 1 << 21  # bytes, for runs that are read with the gaps between them


class RawArray(RegionArray):
    """An array that lies in a `file` from `offset` on, in C order or `by_columns`, as in Fortran."""

    def __init__(self, file: OpenFile, offset: int, shape: Sizes, dtype: Any, by_columns: bool = False) -> None:
        self.shape = tuple(map(int, shape))
        self.dtype = np.dtype(dtype)
        self._file = file
        self._offset = offset
        self._by_columns = by_columns
        lengths = self.shape[::-1] if by_columns else self.shape
        self._strides = [self.dtype.itemsize * math.prod(lengths[axis + 1 :]) for axis in range(len(lengths))]

    def checked(self) -> "RawArray":
        """Return this array, or raise `EOFError` if the file is too short for it."""
        missing = self._offset + math.prod(self.shape) * self.dtype.itemsize - self._file.size()
        if missing > 0:
            raise EOFError(f"it lacks the last {missing} bytes of its pixels")
        return self

    def read(self, region: Region) -> Array:
        if self._by_columns:
            return np.ascontiguousarray(self._read(region[::-1]).T)
        return self._read(region)

    def _read(self, region: Region) -> Array:
        values = np.empty(shape_of(region), self.dtype)
        if not values.size:
            return values
        dense = self._first_dense_axis(values.shape)
        joined = self._first_joined_axis(values.shape, dense)
        starts = self._starts(region, joined)
        if joined == dense:
            for start, run in zip(starts, values.reshape(len(starts), -1), strict=True):
                self._file.read_into(run.view(np.uint8), start)
        else:
            for start, part in zip(starts, values.reshape(-1, *values.shape[joined:]), strict=True):
                self._read_with_gaps(start, part)
        return values

    def _read_with_gaps(self, start: int, values: Array) -> None:
        strides = self._strides[-values.ndim :]
        at_once = max(_LARGEST_BUFFER // strides[0], 1)
        for first in range(0, len(values), at_once):
            part = values[first : first + at_once]
            buffer = np.empty(self._extent(part.shape), np.uint8)
            self._file.read_into(buffer, start + first * strides[0])
            part[...] = np.ndarray(part.shape, self.dtype, buffer, strides=strides)

    def write(self, region: Region, values: Array) -> None:
        """Write a region. The array must be in C order."""
        starts = self._starts(region, self._first_dense_axis(values.shape))
        runs = np.ascontiguousarray(values, self.dtype).reshape(len(starts), -1)
        for start, run in zip(starts, runs.view(np.uint8), strict=True):
            self._file.put(start, run)

    def _extent(self, sizes: Sizes) -> int:
        """The bytes from the first value to the last, for these lengths along the last axes."""
        strides = self._strides[len(self._strides) - len(sizes) :]
        return self.dtype.itemsize + sum((size - 1) * stride for size, stride in zip(sizes, strides, strict=True))

    def _first_dense_axis(self, sizes: Sizes) -> int:
        """Return the first axis from which the region is contiguous."""
        axis = len(sizes)
        while axis > 0 and self._extent(sizes[axis - 1 :]) == math.prod(sizes[axis - 1 :]) * self.dtype.itemsize:
            axis -= 1
        return axis

    def _first_joined_axis(self, sizes: Sizes, dense: int) -> int:
        """Return the first axis from which reading through the region's gaps costs less than skipping them."""
        axis = dense
        while axis > 0:
            run = self._extent(sizes[axis:])
            gap = self._strides[axis - 1] - run
            useful = math.prod(sizes[axis:]) * self.dtype.itemsize
            is_cheap = gap <= max(useful, _PAGE) or self._extent(sizes[axis - 1 :]) <= _SMALL_READ
            if run > _SMALL_READ or not is_cheap:
                break
            axis -= 1
        return axis

    def _starts(self, region: Region, axes: int) -> list[int]:
        """The offset of a region's first value at each place along the first so many `axes`."""
        corner = sum(part.start * stride for part, stride in zip(region, self._strides, strict=True))
        starts = [self._offset + corner]
        for size, stride in zip(shape_of(region)[:axes], self._strides, strict=False):
            starts = np.add.outer(starts, stride * np.arange(size)).ravel().tolist()
        return starts
