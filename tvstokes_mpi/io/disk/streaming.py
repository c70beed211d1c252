"""Arrays that are copied from an input into a draft's file part by part, as they may not fit the memory."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk.files import Lost, OpenFile
from tvstokes_mpi.io.disk.raw import RawArray
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.image.arrays import Readable
from tvstokes_mpi.io.image.regions import Grid, Region, Sizes, grown
from tvstokes_mpi.workspace import Array

_PART_BYTES = 1 << 21  # unless a chunk is larger


@dataclass(frozen=True)
class Streamed:
    """The values of an array, which go uncompressed to an `offset`. They are best read in whole `chunks`."""

    offset: int
    source: Readable
    chunks: Sizes | None
    name: str

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.source.dtype)

    @property
    def size(self) -> int:
        return math.prod(self.source.shape) * self.dtype.itemsize

    def parts(self) -> Iterator[tuple[Region, Array]]:
        """Yield each part's region and its values."""
        shape = tuple(self.source.shape)
        sizes = grown(self.chunks or (1,) * len(shape), shape, max(_PART_BYTES // self.dtype.itemsize, 1))
        for region in Grid(shape, sizes):
            with reading(self.name):
                values = np.ascontiguousarray(self.source[region], self.dtype)
            yield region, values

    def save(self, file: OpenFile) -> None:
        """Write the values into a file, and check that they are there."""
        target = RawArray(file, self.offset, tuple(self.source.shape), self.dtype)
        checksums = []
        for region, values in self.parts():
            target.write(region, values)
            checksums.append((region, zlib.crc32(values.tobytes())))
        file.flush()
        if any(zlib.crc32(target.read(region).tobytes()) != checksum for region, checksum in checksums):
            raise Lost
