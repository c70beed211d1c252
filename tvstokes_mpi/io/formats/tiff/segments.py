"""Reading a part of a series of pages, by the tiles or strips that hold it."""

import itertools
import math
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from tvstokes_mpi.io.formats.tiff.opening import kept_open
from tvstokes_mpi.io.image.regions import Grid, Region, spans_of
from tvstokes_mpi.workspace import Array

_READING = threading.Lock()  # tifffile's files have one position, but threads can decode side by side


def _long(shape: Iterable[int]) -> tuple[int, ...]:
    return tuple(size for size in shape if size > 1)


class SegmentedArray:
    """A series of pages, of which only the tiles or strips that an index touches are decoded."""

    def __init__(self, series: Any) -> None:
        self.shape, self.dtype = series.shape, series.dtype
        self.fill: float = 0  # of the segments that were never written
        self._series, self._key = series, series.keyframe
        self._full = (len(series), *self._key.shaped)  # page, separate sample, depth, y, x, interleaved sample
        page = self._key
        self._segment = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
        inner = _long(page.shaped)
        long_axes = [axis for axis, size in enumerate(self.shape) if size > 1]
        self._leading, self._inner = long_axes[: len(long_axes) - len(inner)], long_axes[len(long_axes) - len(inner) :]
        self.fits = tuple(self.shape[axis] for axis in self._inner) == inner and page.tiledepth == 1
        units = [
            unit for unit, size in zip((1, 1, *self._segment, page.shaped[-1]), page.shaped, strict=True) if size > 1
        ]
        self.chunks = tuple(dict(zip(self._inner, units, strict=False)).get(a, 1) for a in range(len(self.shape)))

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        spans, shape = spans_of(index, self.shape)
        inner = (spans[axis] for axis in self._inner)
        in_page = [next(inner) if size > 1 else range(1) for size in self._key.shaped]
        counts = [self.shape[axis] for axis in self._leading]
        places = itertools.product(*(spans[axis] for axis in self._leading))
        pages = [self._read(int(np.ravel_multi_index(place, counts)) if place else 0, *in_page) for place in places]
        if len(pages) == 1:
            return pages[0].reshape(shape)
        return np.reshape(pages, shape)

    def written(self) -> Iterator[tuple[Region, int]]:
        """The region of each segment that is in the file, and its size."""
        grid = Grid(self.shape, self.chunks)
        per_page = len(grid) // len(self._series)
        for number in range(len(self._series)):
            with _READING:
                sizes = self._series[number].databytecounts
            for n in np.flatnonzero(sizes[:per_page]).tolist():
                yield grid[number * per_page + n], sizes[n]

    def _read(self, number: int, separate: range, depth: range, rows: range, columns: range, samples: range) -> Array:
        with _READING:
            page = self._series[number]
            decode = page.keyframe.decode
        height, width = self._segment
        out = np.full([len(span) for span in (separate, depth, rows, columns, samples)], self.fill, self.dtype)
        counts = (*self._full[1:3], math.ceil(self._full[3] / height), math.ceil(self._full[4] / width))
        down, across = (range(s.start // n, math.ceil(s.stop / n)) for s, n in ((rows, height), (columns, width)))
        for place in itertools.product(separate, depth, down, across):
            n = int(np.ravel_multi_index(place, counts))
            if page.databytecounts[n] == 0:
                continue
            with _READING:
                data = _bytes_of(page, n)
            segment = decode(data, n, jpegtables=page.jpegtables or page.keyframe.jpegtables)[0][0]
            top, left = place[2] * height - rows.start, place[3] * width - columns.start
            part = segment[max(-top, 0) : len(rows) - top, max(-left, 0) : len(columns) - left]
            target = out[place[0] - separate.start, place[1] - depth.start, max(top, 0) :, max(left, 0) :]
            target[: part.shape[0], : part.shape[1]] = part[..., samples.start : samples.stop]
        return out


def _bytes_of(page: Any, segment: int) -> bytes:
    handle = page.parent.filehandle
    with kept_open(page):
        handle.seek(page.dataoffsets[segment])
        data = bytes(handle.read(page.databytecounts[segment]))
    if len(data) < page.databytecounts[segment]:
        raise EOFError(f"{handle.name} ends within its pixels")
    return data
