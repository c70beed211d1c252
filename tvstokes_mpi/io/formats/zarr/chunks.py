"""The chunks or shards of a Zarr array, as bytes. zarr-python encodes and decodes them in memory."""

from types import ModuleType
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk import deflate
from tvstokes_mpi.io.disk.codec import FileCodec, padded
from tvstokes_mpi.io.failures import require
from tvstokes_mpi.io.image.regions import Grid, Region, shape_of, whole
from tvstokes_mpi.workspace import Array

_DEFLATERS = {"gzip": deflate.compress_as_gzip, "zlib": deflate.compress}  # several times as fast as the library's


def codec_name(codec: Any) -> str:
    """The name of a compressor, in either version of Zarr."""
    name: str = getattr(codec, "codec_id", None) or codec.to_dict()["name"]
    return name.rpartition(".")[2]


class ZarrChunks(FileCodec):
    """The codec of one of zarr-python's arrays. Each chunk is taken for the only one of an array like it."""

    def __init__(self, zarr: ModuleType, array: Any) -> None:
        self.grid = Grid(array.shape, array.shards or array.chunks)
        self.dtype = np.dtype(array.dtype)
        self.fill = array.fill_value
        self._zarr = zarr
        self._buffer = require("zarr.buffer.cpu", "writing Zarr").Buffer
        self._metadata = array.metadata
        self._folder = f"{array.path}/" if array.path else ""
        self._first = array.metadata.encode_chunk_key((0,) * array.ndim)
        is_simple = not array.shards and not array.filters and array.order == "C"
        self._is_plain = is_simple and not array.compressors
        self._deflate = None
        if is_simple and len(array.compressors) == 1:
            self._deflate = _DEFLATERS.get(codec_name(array.compressors[0]))

    def name_of(self, chunk: Region) -> str:
        return self._folder + str(self._metadata.encode_chunk_key(self.grid.position_of(chunk)))

    def _array(self, contents: dict[str, Any]) -> Any:
        zarr = self._zarr
        place = zarr.storage.StorePath(zarr.storage.MemoryStore(contents))
        return zarr.Array(zarr.AsyncArray(self._metadata, place, {"write_empty_chunks": True}))

    def encode(self, values: Array, chunk: Region) -> bytes:
        if self._is_plain or self._deflate:
            data = padded(values, self.grid.sizes, self.fill or 0).tobytes()
            return self._deflate(data) if self._deflate else data
        contents: dict[str, Any] = {}
        self._array(contents)[whole(values.shape)] = values
        return bytes(contents.pop(self._first).to_bytes())

    def decode(self, data: bytes, chunk: Region) -> Array:
        if self._is_plain:
            return np.frombuffer(data, self.dtype).reshape(self.grid.sizes)
        contents = {self._first: self._buffer.from_bytes(data)}
        try:
            return np.asarray(self._array(contents)[whole(shape_of(chunk))])
        finally:
            contents.clear()
