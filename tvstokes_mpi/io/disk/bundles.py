"""Encoded chunks that wait for their place in a file, which is known only once all are there.

A bundle is a hidden file with the chunks of one cell, in C order. It begins with little-endian numbers of 32 bits: the
format's version, the size and the CRC-32 of each chunk, and the CRC-32 of all these numbers.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvstokes_mpi.io.disk.codec import Codec
from tvstokes_mpi.io.disk.files import Lost, NewFiles, OpenFile
from tvstokes_mpi.io.image.arrays import WritableArray
from tvstokes_mpi.io.image.regions import Grid, Region, Sizes, cut, shape_of, within
from tvstokes_mpi.system.threads import Threads
from tvstokes_mpi.workspace import Array

FORMAT_VERSION = 1

_NUMBER = np.dtype("<u4")
_CHUNKS_PER_THREAD = 4


def _table_bytes(chunks: int) -> int:
    return (2 * chunks + 2) * _NUMBER.itemsize


@dataclass(frozen=True)
class Bundle:
    """An open bundle. Its arrays have an entry for each of its chunks."""

    file: OpenFile
    offsets: Array
    sizes: Array
    checksums: Array

    @classmethod
    def open(cls, path: Path, chunks: int) -> "Bundle":
        file = OpenFile.for_reading(path)
        size = _table_bytes(chunks)
        table = file.get(0, size)
        if len(table) < size:
            raise Lost
        numbers = np.frombuffer(table, _NUMBER).astype(np.int64)
        if numbers[0] != FORMAT_VERSION or numbers[-1] != zlib.crc32(table[: -_NUMBER.itemsize]):
            raise Lost
        sizes, checksums = numbers[1:-1].reshape(chunks, 2).T
        return cls(file, size + np.cumsum(sizes) - sizes, sizes, checksums)

    def get(self, number: int) -> bytes:
        """Read one chunk of the bundle, and check its checksum."""
        data = self.file.get(int(self.offsets[number]), int(self.sizes[number]))
        if zlib.crc32(data) != self.checksums[number]:
            raise Lost
        return data


class Bundles(WritableArray):
    """An array in bundles, which lie in a `folder` and are named by `stem` and number."""

    def __init__(self, folder: Path, stem: str, codec: Codec, cell: Sizes, files: NewFiles, threads: Threads) -> None:
        self.shape = codec.grid.shape
        self.dtype = codec.dtype
        self.chunks = codec.grid.sizes
        self.cell = cell
        self.cells = Grid(self.shape, cell)
        self.codec = codec
        self._folder = folder
        self._stem = stem
        self._files = files
        self._threads = threads

    def name_of(self, cell: int) -> str:
        """Return the name of a cell's bundle. Bundles are spread over folders, since a folder of many files is slow."""
        return f"{self._stem}-{cell // 1000}/{cell}"

    def chunks_in(self, cell: int) -> Grid:
        """Return the grid of a cell's chunks, counted from its corner."""
        return Grid(shape_of(self.cells[cell]), self.chunks)

    def open(self, cell: int) -> Bundle:
        return Bundle.open(self._folder / self.name_of(cell), len(self.chunks_in(cell)))

    def write(self, region: Region, values: Array) -> None:
        for cell in cut(region, self.cell):
            chunks = list(cut(cell, self.chunks))
            numbers = [FORMAT_VERSION]
            end = _table_bytes(len(chunks))
            with self._files.create(self._folder, self.name_of(self.cells.number_of(cell))) as file:
                for data in self._encode(chunks, region, values):
                    file.put(end, data)
                    end += len(data)
                    numbers += [len(data), zlib.crc32(data)]
                numbers.append(zlib.crc32(np.array(numbers, _NUMBER).tobytes()))
                file.put(0, np.array(numbers, _NUMBER))

    def _encode(self, chunks: list[Region], region: Region, values: Array) -> Iterator[bytes]:
        """Yield the encoded chunks in order, from the `values` of a region that holds them.

        Each thread takes a few at a time.
        """

        def encode(chunk: Region) -> bytes:
            return self.codec.encode(np.asarray(values[within(chunk, region)], self.dtype), chunk)

        at_once = _CHUNKS_PER_THREAD * self._threads.count
        for start in range(0, len(chunks), at_once):
            yield from self._threads.map(encode, chunks[start : start + at_once])

    def read(self, region: Region) -> Array:
        values = np.empty(shape_of(region), self.dtype)
        for in_cell in cut(region, self.cell):
            cell = self.cells.number_of(in_cell)
            bundle = self.open_if_there(cell)
            for part in cut(in_cell, self.chunks):
                chunk = self.codec.grid.around(part)
                decoded = self.codec.read_back(self.encoded(chunk, bundle), chunk)
                values[within(part, region)] = decoded[within(part, chunk)]
        return values

    def open_if_there(self, cell: int) -> Bundle | None:
        try:
            return self.open(cell)
        except FileNotFoundError:
            return None

    def encoded(self, chunk: Region, bundle: Bundle | None) -> bytes:
        """A chunk, from the `bundle` of its cell."""
        if bundle is None:
            raise Lost
        cell = self.cells.number_of(chunk)
        return bundle.get(self.chunks_in(cell).number_of(within(chunk, self.cells[cell])))
