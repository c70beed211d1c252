"""HDF5's shuffle and deflate filters, outside of HDF5, which runs them slowly and on one thread at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk import deflate
from tvstokes_mpi.io.disk.codec import Codec, padded
from tvstokes_mpi.io.image.regions import Grid, Region
from tvstokes_mpi.workspace import Array


@dataclass(frozen=True)
class Filters(Codec):
    """The codec of HDF5's chunks: its shuffle and deflate filters."""

    grid: Grid
    dtype: np.dtype[Any]
    shuffles: bool = True
    deflates: bool = True

    def encode(self, values: Array, chunk: Region) -> bytes:
        by_value = padded(values, self.grid.sizes).reshape(-1, 1).view(np.uint8)
        data = by_value.T.tobytes() if self.shuffles else by_value.tobytes()
        return deflate.compress(data) if self.deflates else data

    def decode(self, data: bytes, chunk: Region) -> Array:
        if self.deflates:
            data = deflate.decompress(data)
        if not self.shuffles:
            return np.frombuffer(data, self.dtype).reshape(self.grid.sizes)
        values = np.empty(self.grid.sizes, self.dtype)
        by_value = values.reshape(-1, 1).view(np.uint8)
        for n, row in enumerate(np.frombuffer(data, np.uint8).reshape(self.dtype.itemsize, -1)):
            by_value[:, n] = row  # several times as fast as a transposed copy
        return values
