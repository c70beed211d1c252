"""An array whose pixels lie uncompressed in hidden files."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk.files import Lost, OpenFiles
from tvstokes_mpi.io.disk.raw import RawArray
from tvstokes_mpi.io.image.arrays import WritableArray
from tvstokes_mpi.io.image.regions import Region, Sizes, shape_of
from tvstokes_mpi.workspace import Array


class PlainFile(WritableArray):
    """An uncompressed array that lies in one file, from an `offset` on."""

    def __init__(self, files: OpenFiles, path: Path, offset: int, shape: Sizes, dtype: Any, cell: Sizes) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self.chunks = self.cell = cell
        self._files = files
        self._path = path
        self._offset = offset

    def read(self, region: Region) -> Array:
        try:
            return RawArray(self._files.get(self._path), self._offset, self.shape, self.dtype).read(region)
        except (EOFError, FileNotFoundError):
            raise Lost from None

    def write(self, region: Region, values: Array) -> None:
        file = self._files.get(self._path, to_write=True)
        RawArray(file, self._offset, self.shape, self.dtype).write(region, values)


class PlainSlices(WritableArray):
    """An uncompressed array with a file for each place along its first axis, which `slice_at` gives."""

    def __init__(self, slice_at: Callable[[int], PlainFile], count: int) -> None:
        first = slice_at(0)
        self.shape = (count, *first.shape)
        self.dtype = first.dtype
        self.chunks = self.cell = (1, *first.cell)
        self._slice_at = slice_at

    def _slices(self, region: Region) -> Iterator[PlainFile]:
        return map(self._slice_at, range(region[0].start, region[0].stop))

    def read(self, region: Region) -> Array:
        values = np.empty(shape_of(region), self.dtype)
        for n, each in enumerate(self._slices(region)):
            values[n] = each.read(region[1:])
        return values

    def write(self, region: Region, values: Array) -> None:
        for each, part in zip(self._slices(region), values, strict=True):
            each.write(region[1:], part)
