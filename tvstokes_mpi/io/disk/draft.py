"""Everything of a file but its pixels, put together in memory.

A library writes into a draft as into a file, and so never meets a full disk, over which HDF5 can crash. Saving a draft
leaves the pixels as they are, and can be repeated after a failure or a kill.
"""

import hashlib
import io
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk.files import Lost, OpenFile
from tvstokes_mpi.io.disk.streaming import Streamed

_PAGE = 1 << 12


class Draft(io.RawIOBase):
    """A sparse file that knows which of its bytes were written."""

    def __init__(self, content: bytes = b"") -> None:
        self.size = self._position = 0
        self._pages: dict[int, bytearray] = {}
        self._written: list[list[int]] = []  # starts and stops
        self._blank = np.zeros(0, np.uint8)
        self.gap = 0  # the offset at which the last `blank` was written
        self.streamed: list[Streamed] = []  # arrays of the input, which are written only into the finished file
        self.write(content)

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def blank(self, size: int) -> Any:
        """A stand-in for pixels that others will write. Writing it leaves a gap."""
        if size > self._blank.size:
            self._blank = np.zeros(2 * size, np.uint8)
        return self._blank[:size].data

    def cut(self, start: int, size: int) -> None:
        """Leave these bytes to others, even where the library has written some to give the file its length."""
        sides = ([[low, min(high, start)], [max(low, start + size), high]] for low, high in self._written)
        self._written = [side for pair in sides for side in pair if side[0] < side[1]]

    def fill_around(self, pixels: list[range]) -> None:
        """Count all bytes as written but for the `pixels`. So saving it leaves nothing of what a file held before."""
        spans = [*pixels, *(range(each.offset, each.offset + each.size) for each in self.streamed)]
        self._written = []
        start = 0
        for span in sorted(spans, key=lambda span: span.start):
            self._written.append([start, span.start])
            start = span.stop
        self._written.append([start, self.size])

    def write(self, data: Any) -> int:
        values = np.frombuffer(data, np.uint8)
        start, self._position = self._position, self._position + values.size
        if not values.size:
            return 0
        self.size = max(self.size, self._position)
        if values.ctypes.data == self._blank.ctypes.data:
            self.gap = start
            return values.size
        for number, in_page, in_data in _paged(start, values.size):
            self._pages.setdefault(number, bytearray(_PAGE))[in_page] = values[in_data].data
        if self._written and self._written[-1][1] == start:
            self._written[-1][1] = self._position
        else:
            self._written.append([start, self._position])
        return values.size

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self._get(self._position, max(min(len(view), self.size - self._position), 0))
        view[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _get(self, start: int, size: int) -> bytearray:
        data = bytearray(size)
        for number, in_page, in_data in _paged(start, size):
            if number in self._pages:
                data[in_data] = self._pages[number][in_page]
        return data

    def _extents(self) -> Iterator[tuple[int, bytearray]]:
        start = stop = 0
        for first, last in [*sorted(self._written), [self.size + 1] * 2]:
            if first > stop:
                if start < min(stop, self.size):
                    yield start, self._get(start, min(stop, self.size) - start)
                start = first
            stop = max(stop, last)

    def digest(self) -> str:
        """Return a hash of the draft's bytes."""
        total = hashlib.sha256()
        for offset, data in self._extents():
            total.update(offset.to_bytes(8) + data)
        for each in self.streamed:
            for _, values in each.parts():
                total.update(values.tobytes())
        return total.hexdigest()

    def save(self, file: OpenFile) -> None:
        """Write it into a file, and check that it is there."""
        if file.size() != self.size:
            os.ftruncate(file.descriptor, self.size)
        for offset, data in self._extents():
            file.put(offset, data)
        file.flush()
        if file.size() != self.size or any(file.get(at, len(data)) != data for at, data in self._extents()):
            raise Lost

    def save_streamed(self, file: OpenFile) -> None:
        """Write the streamed arrays into a file that has been saved."""
        for each in self.streamed:
            each.save(file)


def _paged(start: int, size: int) -> Iterator[tuple[int, slice, slice]]:
    """The pages that a range of bytes touches, and where each one's part lies in the page and in the range."""
    for number in range(start // _PAGE, -(-(start + size) // _PAGE)):
        low, high = max(start, number * _PAGE), min(start + size, (number + 1) * _PAGE)
        yield number, slice(low - number * _PAGE, high - number * _PAGE), slice(low - start, high - start)
