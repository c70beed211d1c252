"""How an array lies in a TIFF's pages, and the encoding of their tiles or strips."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk import deflate
from tvstokes_mpi.io.disk.codec import Codec, padded
from tvstokes_mpi.io.failures import require
from tvstokes_mpi.io.image.regions import Grid, Region, shape_of
from tvstokes_mpi.workspace import Array

_STRIP_BYTES = 1 << 18
NO_PREDICTOR, DIFFERENCES, FOR_FLOATS = 1, 2, 3  # the predictors
_FRAME = 4  # bytes on each side of a segment
_BITS, _COMPRESSION = 258, 259  # tags
_TILE_TABLES, _STRIP_TABLES = (324, 325), (273, 279)  # those of the offsets, and of the sizes


@dataclass(frozen=True)
class Pages(Codec):
    """An array as the pages of a TIFF, and the codec of their chunks.

    A page has the array's last two axes, apart from that of the `samples`, which is the last or the third last.
    The chunks are the tiles or strips, which TIFF calls segments.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    samples: int | None = None
    tile: tuple[int, int] | None = None
    deflated: bool = False
    predictor: int = NO_PREDICTOR
    bits: int | None = None
    has_signed_colours: bool = False  # as CIELab's a and b are, whatever the type says
    is_framed: bool = False  # whether each segment lies between its size and a copy of its last bytes, as in a COG

    @property
    def is_interleaved(self) -> bool:
        return self.samples == len(self.shape) - 1

    @property
    def _y(self) -> int:
        return len(self.shape) - (3 if self.is_interleaved else 2)

    @property
    def plane_shape(self) -> tuple[int, int]:
        return self.shape[self._y], self.shape[self._y + 1]

    @property
    def sample_count(self) -> int:
        return 1 if self.samples is None else self.shape[self.samples]

    def resized(self, plane_shape: tuple[int, int]) -> "Pages":
        return replace(self, shape=(*self.shape[: self._y], *plane_shape, *self.shape[self._y + 2 :]))

    @property
    def page_shape(self) -> tuple[int, ...]:
        return self.shape[-2:] if self.samples is None else self.shape[-3:]

    @property
    def count(self) -> int:
        return math.prod(self.shape) // math.prod(self.page_shape)

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The shape in tifffile's order: pages, separate samples, depth, rows, columns and interleaved samples."""
        if self.is_interleaved:
            return self.count, 1, 1, *self.plane_shape, self.sample_count
        return self.count, self.sample_count, 1, *self.plane_shape, 1

    @property
    def segment(self) -> tuple[int, int]:
        """The rows and columns of a tile or a strip."""
        if self.tile:
            return self.tile
        height, width = self.plane_shape
        row_bytes = width * self.dtype.itemsize
        if self.is_interleaved:
            row_bytes *= self.sample_count
        return min(max(_STRIP_BYTES // row_bytes, 1), height), width

    @cached_property
    def grid(self) -> Grid:  # type: ignore[override]
        """The grid of the strips or tiles, in the order of the pages' offset tables."""
        return Grid(self.shape, (*[1] * self._y, *self.segment, *self.shape[self._y + 2 :]))

    def _as_stored(self, chunk: Region) -> tuple[int, int, int]:
        """A segment's rows, columns and samples. Tiles are padded, but the last strip is not."""
        sizes = shape_of(chunk)[self._y :]
        rows, columns = self.tile or sizes[:2]
        return rows, columns, math.prod(sizes[2:])

    def encode(self, values: Array, chunk: Region) -> bytes:
        values = self._with_signs_flipped(values, chunk)
        values = padded(values.reshape(*values.shape[self._y : self._y + 2], -1), self._as_stored(chunk))
        if self.bits == 1:
            data = np.packbits(values.reshape(len(values), -1), axis=1).tobytes()
        elif self.bits:
            data = bytes(_codecs().packints_encode(values, self.bits, runlen=values[0].size))
        elif self.predictor == FOR_FLOATS:
            data = _codecs().floatpred_encode(values, axis=-2).tobytes()
        elif self.predictor == DIFFERENCES:
            differences = values.copy()
            differences[:, 1:] -= values[:, :-1]
            data = differences.tobytes()
        else:
            data = values.tobytes()
        if self.deflated:
            data = deflate.compress(data)
        if self.is_framed:
            data = len(data).to_bytes(_FRAME, "little") + data + data[-_FRAME:]
        return data

    def decode(self, data: bytes, chunk: Region) -> Array:
        if self.is_framed:
            data = data[_FRAME:-_FRAME]
        if self.deflated:
            data = deflate.decompress(data)
        rows, columns, samples = self._as_stored(chunk)
        if self.bits == 1:
            packed = np.frombuffer(data, np.uint8).reshape(rows, -1)
            values = np.unpackbits(packed, axis=1, count=columns * samples).astype(self.dtype)
        elif self.bits:
            values = _codecs().packints_decode(data, self.dtype, self.bits, runlen=columns * samples)
        else:
            values = np.frombuffer(data, self.dtype)
        values = values.reshape(rows, columns, samples)
        if self.predictor == FOR_FLOATS:
            values = _codecs().floatpred_decode(values.copy(), axis=-2)
        elif self.predictor == DIFFERENCES:
            values = np.cumsum(values, axis=1, dtype=self.dtype)
        values = values.reshape(*[1] * self._y, rows, columns, *self.shape[self._y + 2 :])
        return self._with_signs_flipped(values, chunk)

    def _with_signs_flipped(self, values: Array, chunk: Region) -> Array:
        if not self.has_signed_colours or self.samples is None:
            return values
        flips = np.zeros(self.shape[self.samples], self.dtype)
        flips[1:3] = 1 << (8 * self.dtype.itemsize - 1)
        along_samples = [1] * values.ndim
        along_samples[self.samples] = -1
        return np.asarray(values ^ flips[chunk[self.samples]].reshape(along_samples))

    def keywords(self) -> dict[str, Any]:
        """Return the keywords for tifffile's writer."""
        found: dict[str, Any] = {"shape": (self.count, *self.page_shape), "dtype": self.dtype, "metadata": None}
        if self.samples is not None:
            found["planarconfig"] = "contig" if self.is_interleaved else "separate"
        return found

    def segmented_keywords(self) -> dict[str, Any]:
        """Likewise, with a byte in place of each segment. `point` then puts the tables right."""
        cuts = {"tile": self.tile} if self.tile else {"rowsperstrip": self.segment[0]}
        stand_ins = (b"\0" for _ in range(len(self.grid)))
        return self.keywords() | cuts | {"data": stand_ins, "compression": "zlib", "predictor": self.predictor}

    def point(self, page: Any, offsets: Array, sizes: Array) -> None:
        """Give a page of tifffile's the offset and the size of each segment."""
        if self.is_framed:
            offsets = offsets + _FRAME
            sizes = sizes - 2 * _FRAME
        for code, table in zip(_TILE_TABLES if self.tile else _STRIP_TABLES, (offsets, sizes), strict=True):
            page.tags[code].overwrite(tuple(table.tolist()))
        if self.bits and _BITS in page.tags:
            page.tags[_BITS].overwrite([self.bits] * page.samplesperpixel)
        if not self.deflated:
            page.tags[_COMPRESSION].overwrite(1)


def _codecs() -> ModuleType:
    """Import imagecodecs. It is needed only for a compression that the input had too."""
    return require("imagecodecs", "writing this TIFF")
