"""How an array lies in a TIFF's pages, and the encoding of their tiles or strips."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk import deflate
from tvstokes_mpi.io.disk.staged import Index, pieces
from tvstokes_mpi.workspace import Array

_STRIP_BYTES = 1 << 18


@dataclass(frozen=True)
class Pages:
    """The pages have an array's last two axes, apart from that of the `samples`. It is the last, or the third last."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    samples: int | None = None
    tile: tuple[int, int] | None = None
    deflated: bool = False
    predictor: int = 1
    bits: int | None = None

    @property
    def is_interleaved(self) -> bool:
        return self.samples == len(self.shape) - 1

    @property
    def _y(self) -> int:
        return len(self.shape) - 2 - self.is_interleaved

    @property
    def page_shape(self) -> tuple[int, ...]:
        return self.shape[-2 - (self.samples is not None) :]

    @property
    def count(self) -> int:
        return math.prod(self.shape) // math.prod(self.page_shape)

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """As tifffile has it: pages, separate samples, depth, rows, columns and interleaved samples."""
        samples = 1 if self.samples is None else self.shape[self.samples]
        separate, interleaved = (1, samples) if self.is_interleaved else (samples, 1)
        return self.count, separate, 1, *self.shape[self._y : self._y + 2], interleaved

    @property
    def segment(self) -> tuple[int, int]:
        height, width, interleaved = self.stored_shape[3:]
        return self.tile or (min(max(_STRIP_BYTES // (width * interleaved * self.dtype.itemsize), 1), height), width)

    @property
    def segments_per_page(self) -> int:
        separate, _, height, width, _ = self.stored_shape[1:]
        return separate * math.ceil(height / self.segment[0]) * math.ceil(width / self.segment[1])

    def segments(self) -> Iterator[Index]:
        """In the order of the pages' tables."""
        return pieces(self.shape, [*[1] * self._y, *self.segment, *self.shape[self._y + 2 :]])

    def encode(self, values: Array) -> bytes:
        """One segment."""
        values = values.reshape(*values.shape[self._y : self._y + 2], -1)
        if self.tile:
            values = np.pad(values, [(0, self.tile[0] - len(values)), (0, self.tile[1] - values.shape[1]), (0, 0)])
        rows, _, samples = values.shape
        if self.bits:
            digits = values.reshape(rows, -1, 1) >> np.arange(self.bits - 1, -1, -1, dtype=values.dtype) & 1
            values = np.packbits(digits.reshape(rows, -1), axis=1)
        elif self.predictor > 1:
            if self.predictor == 3:  # for floats: each row's first bytes, then its second ones, and so on
                big = np.ascontiguousarray(values, values.dtype.newbyteorder(">")).view(np.uint8)
                values = big.reshape(rows, -1, self.dtype.itemsize).swapaxes(1, 2).reshape(rows, -1, samples)
            values = np.diff(values, axis=1, prepend=np.zeros((rows, 1, samples), values.dtype))
        return deflate.compress(values.tobytes()) if self.deflated else values.tobytes()

    def keywords(self) -> dict[str, Any]:
        """For tifffile's writer."""
        found: dict[str, Any] = {"shape": (self.count, *self.page_shape), "dtype": self.dtype, "metadata": None}
        if self.samples is not None:
            found["planarconfig"] = "contig" if self.is_interleaved else "separate"
        return found

    def segmented_keywords(self) -> dict[str, Any]:
        """Likewise, with a byte in place of each segment. `point` then puts the tables right."""
        cuts = {"tile": self.tile} if self.tile else {"rowsperstrip": self.segment[0]}
        stand_ins = (b"\0" for _ in range(self.count * self.segments_per_page))
        return self.keywords() | cuts | {"data": stand_ins, "compression": "zlib", "predictor": self.predictor}

    def point(self, page: Any, places: list[tuple[int, int]]) -> None:
        """Give a page of tifffile's the offset and the size of each segment."""
        for code, values in zip((324, 325) if self.tile else (273, 279), zip(*places, strict=True), strict=True):
            page.tags[code].overwrite(values)
        if self.bits and 258 in page.tags:
            page.tags[258].overwrite([self.bits] * page.samplesperpixel)
        if not self.deflated:
            page.tags[259].overwrite(1)
