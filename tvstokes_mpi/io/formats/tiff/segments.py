"""Reading a part of a series of pages, by the tiles or strips that hold it."""

import itertools
import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from tvstokes_mpi.io.formats.tiff.opening import kept_open
from tvstokes_mpi.io.image.regions import Grid, Index, Region, box_of
from tvstokes_mpi.workspace import Array

_READING = threading.Lock()  # tifffile's files have one position, but threads can decode side by side


class SegmentedArray:
    """A series of pages, of which only the tiles or strips that an index touches are decoded."""

    def __init__(self, series: Any) -> None:
        self.shape = series.shape
        self.dtype = series.dtype
        self.fill: float = 0  # of the segments that were never written
        self._series = series
        page = series.keyframe
        self._page_shape = page.shaped  # separate samples, depth, rows, columns and interleaved samples
        if page.is_tiled:
            self._segment = page.tilelength, page.tilewidth
        else:
            self._segment = page.rowsperstrip, page.imagewidth

        # The series's long axes end in those of a page. The others count the pages.
        long_axes = [axis for axis, size in enumerate(self.shape) if size > 1]
        in_page = [n for n, size in enumerate(page.shaped) if size > 1]
        split = len(long_axes) - len(in_page)
        self._leading, self._inner = long_axes[:split], long_axes[split:]
        inner_sizes = [self.shape[axis] for axis in self._inner]
        page_sizes = [page.shaped[n] for n in in_page]
        self.fits = inner_sizes == page_sizes and page.tiledepth == 1  # whether it can be read in this way
        segment_shape = (1, 1, *self._segment, page.shaped[-1])
        chunks = [1] * len(self.shape)
        for axis, n in zip(self._inner, in_page, strict=False):
            chunks[axis] = segment_shape[n]
        self.chunks = tuple(chunks)

    def __getitem__(self, index: Index) -> Array:
        spans, shape = box_of(index, self.shape)
        inner = iter(self._inner)
        in_page = [range(1)] * len(self._page_shape)
        for n, size in enumerate(self._page_shape):
            if size > 1:
                in_page[n] = spans[next(inner)]
        numbers = [0]
        for axis in self._leading:
            numbers = np.add.outer(np.multiply(numbers, self.shape[axis]), spans[axis]).ravel().tolist()
        pages = [self._read(number, *in_page) for number in numbers]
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
        planes, slices, page_height, page_width, _ = self._page_shape
        counts = planes, slices, math.ceil(page_height / height), math.ceil(page_width / width)
        down = range(rows.start // height, math.ceil(rows.stop / height))
        across = range(columns.start // width, math.ceil(columns.stop / width))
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
