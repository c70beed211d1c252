"""What a format says about the chunks of an array that it stores."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk.files import Lost
from tvstokes_mpi.io.image.regions import Grid, Region, Sizes, whole
from tvstokes_mpi.workspace import Array


class Codec(ABC):
    """Turns the chunks of a `grid` into bytes and back, on any number of threads."""

    grid: Grid
    dtype: np.dtype[Any]

    @abstractmethod
    def encode(self, values: Array, chunk: Region) -> bytes:
        """The values of a chunk, as far as it lies in the array."""

    @abstractmethod
    def decode(self, data: bytes, chunk: Region) -> Array:
        """Decode a chunk. Its values may extend beyond the array's end."""

    def read_back(self, data: bytes, chunk: Region) -> Array:
        """Decode what this program has encoded. Any failure then means that the disk has changed it."""
        try:
            return self.decode(data, chunk)
        except MemoryError:
            raise
        except Exception as error:
            raise Lost from error


class FileCodec(Codec):
    """A codec for a format that has a file for each chunk. A chunk without one holds `fill`, unless that is None."""

    fill: Any

    @abstractmethod
    def name_of(self, chunk: Region) -> str:
        """Return the name of a chunk's file, which may include folders."""


def padded(values: Array, sizes: Sizes, fill: Any = 0) -> Array:
    """A contiguous array of these sizes, which begins with the `values`."""
    if values.shape == sizes:
        return np.ascontiguousarray(values)
    result = np.full(sizes, fill, values.dtype)
    result[whole(values.shape)] = values
    return result
