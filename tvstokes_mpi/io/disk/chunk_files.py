"""An array that has a hidden file for each chunk."""

import re
from pathlib import Path

import numpy as np

from tvstokes_mpi.io.disk.codec import FileCodec
from tvstokes_mpi.io.disk.files import Lost, NewFiles, load, unlink
from tvstokes_mpi.io.image.arrays import ChunkedArray, WritableArray
from tvstokes_mpi.io.image.regions import Region, cut, shape_of, within
from tvstokes_mpi.workspace import Array


class ChunkFiles(ChunkedArray, WritableArray):
    """The files lie in a `folder`, and are made through `files`."""

    def __init__(self, folder: Path, codec: FileCodec, files: NewFiles) -> None:
        self.grid = codec.grid
        self.shape = codec.grid.shape
        self.dtype = codec.dtype
        self.chunks = self.cell = codec.grid.sizes
        self.codec = codec
        self._folder = folder
        self._files = files

    def write(self, region: Region, values: Array) -> None:
        for chunk in cut(region, self.chunks):
            part = np.ascontiguousarray(values[within(chunk, region)], self.dtype)
            name = self.codec.name_of(chunk)
            if self._is_all_fill(part):
                unlink(self._folder / name)
                continue
            data = self.codec.encode(part, chunk)
            with self._files.create(self._folder, name) as file:
                file.put(0, data)

    def _is_all_fill(self, values: Array) -> bool:
        """Return whether all values equal the fill value bit for bit, which is how the digests compare them."""
        if self.codec.fill is None:
            return False
        bits = values.reshape(-1).view(f"u{self.dtype.itemsize}")
        fill = np.array(self.codec.fill, self.dtype).view(bits.dtype)
        return bool(bits[0] == fill and np.all(bits == fill))

    def read_chunk(self, chunk: Region) -> Array:
        try:
            data = load(self._folder / self.codec.name_of(chunk))
        except FileNotFoundError:
            if self.codec.fill is None:
                raise Lost from None
            return np.full(shape_of(chunk), self.codec.fill, self.dtype)
        return self.codec.read_back(data, chunk)

    def has_file(self, name: str) -> bool:
        """Whether this is the name of one of its chunks."""
        position = list(map(int, re.findall("[0-9]+", name)))[-len(self.shape) :]
        if len(position) < len(self.shape) or any(
            n >= count for n, count in zip(position, self.grid.counts, strict=True)
        ):
            return False
        corner = tuple(slice(n * size, n * size + 1) for n, size in zip(position, self.chunks, strict=True))
        return self.codec.name_of(corner) == name
