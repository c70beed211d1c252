"""The settings of each array in a Zarr output: its chunks, its compression and its attributes."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from tvstokes_mpi.io.formats.zarr.chunks import codec_name
from tvstokes_mpi.io.formats.zarr.contents import dimension_names
from tvstokes_mpi.io.image.markers import Markers, holds
from tvstokes_mpi.io.image.regions import Sizes

_CHUNK_SIDE = 1024  # which is also the size at which a new pyramid ends
_VOLUME_CHUNK = 32, 128, 128  # whole numbers of these make a tile that is nearly a cube
_MOST_BYTES = 32 << 20  # of a chunk or shard, which one rank holds
_OTHER_BYTES, _COPIES = 220 << 20, 6  # under --memory: what all else takes, and the copies made of a shard
_WIDEST_TYPE = 8  # bytes
_LOSSLESS = ("blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "lzma", "crc32c")


@dataclass
class ArraySettings:
    """The fields are keywords of `zarr.create_array`. Those that are None are left to it."""

    shape: Sizes
    chunks: Sizes
    attributes: dict[str, object]
    compressors: object  # None is for no compression
    shards: Sizes | None = None
    zarr_format: int | None = None
    dimension_names: list[str] | None = None
    chunk_key_encoding: object = None
    fill_value: object = None

    def keywords(self) -> dict[str, object]:
        given = {name: value for name, value in vars(self).items() if value is not None}
        given["compressors"] = self.compressors
        if self.zarr_format:  # that of an input, for which no fill value is a choice too
            given["fill_value"] = self.fill_value
        return given

    def declare(self, markers: Markers, dtype: np.dtype[Any], as_fill_value: bool) -> None:
        """Say which values stand for missing pixels."""
        values = markers.held_by(dtype)
        if values and as_fill_value:
            self.fill_value = values[0]
        numbers = list(filter(math.isfinite, values))  # JSON has no others
        if len(numbers) > 1:
            self.attributes["missing_value"] = numbers
        elif numbers and "_FillValue" not in self.attributes:
            self.attributes["missing_value"] = numbers[0]
        for name, bound in ("valid_min", markers.low), ("valid_max", markers.high):
            if math.isfinite(bound) and "valid_range" not in self.attributes:
                self.attributes[name] = bound


def pyramid_shapes(shape: Sizes) -> list[Sizes]:
    """The shapes of the levels of a new pyramid, each of which halves the last two axes."""
    shapes = [shape]
    while max(shapes[-1][-2:]) > _CHUNK_SIDE:
        *counts, height, width = shapes[-1]
        shapes.append((*counts, (height + 1) // 2, (width + 1) // 2))
    return shapes


def new(zarr: ModuleType, shape: Sizes, roles: str, of_volume: list[int], memory: int | None) -> ArraySettings:
    """Settings for an image from another format. `of_volume` are the axes z, y and x, if it is solved as a volume."""
    chunks = [1] * len(shape)
    for axis, role in enumerate(roles):
        if role in "YXS":
            chunks[axis] = min(shape[axis], _CHUNK_SIDE)
    for axis, size in zip(of_volume, _VOLUME_CHUNK, strict=False):
        chunks[axis] = min(shape[axis], size)
    return ArraySettings(
        shape=shape,
        chunks=_within_memory(tuple(chunks), (1,) * len(shape), _WIDEST_TYPE, memory),
        attributes={},
        compressors=zarr.codecs.BloscCodec(cname="zstd", clevel=3, shuffle="shuffle"),
    )


def like(array: Any, dtype: np.dtype[Any], companions: list[str], memory: int | None) -> ArraySettings:
    """The input's chunks, shards and compression, as far as one rank can hold them and they lose nothing."""
    metadata = array.metadata
    chunks = _within_memory(array.chunks, (1,) * array.ndim, dtype.itemsize, memory)
    settings = ArraySettings(array.shape, chunks, dict(array.attrs), "auto", zarr_format=metadata.zarr_format)
    if all(codec_name(codec) in _LOSSLESS for codec in array.compressors):
        settings.compressors = array.compressors
    if array.shards and chunks == array.chunks:
        settings.shards = _within_memory(array.shards, chunks, dtype.itemsize, memory)
    if metadata.zarr_format == 2:
        settings.chunk_key_encoding = {"name": "v2", "separator": metadata.dimension_separator}
    else:
        settings.chunk_key_encoding = metadata.chunk_key_encoding
        settings.dimension_names = dimension_names(array) or None
    if array.fill_value is not None and holds(dtype, array.fill_value.item()):
        settings.fill_value = array.fill_value
    if dtype != array.dtype:
        settings.attributes.pop("_FillValue", None)
    if "coordinates" in settings.attributes:
        names = str(settings.attributes["coordinates"]).split()
        settings.attributes["coordinates"] = " ".join(name for name in names if name in companions)
    return settings


def _within_memory(sizes: Sizes, units: Sizes, itemsize: int, memory: int | None) -> Sizes:
    """Halved until a rank can hold them, if that can be, and still whole numbers of the `units`."""
    most: float = _MOST_BYTES
    if memory:
        most = min(most, max(memory - _OTHER_BYTES, 1 << 24) / _COPIES)
    counts = [size // unit for size, unit in zip(sizes, units, strict=True)]
    while math.prod(counts) * math.prod(units) * itemsize > most and max(counts) > 1:
        counts[counts.index(max(counts))] = math.ceil(max(counts) / 2)
    return tuple(count * unit for count, unit in zip(counts, units, strict=True))
