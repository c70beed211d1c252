"""The one allocator of block-sized arrays, in memory or in files."""

import ctypes
import errno
import math
import mmap
import os
import tempfile
from bisect import bisect_left, insort
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import DTypeLike, NDArray

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.system.machine import c_library
from tvstokes_mpi.system.threads import ALONE, Threads

Array: TypeAlias = NDArray[Any]
Planes: TypeAlias = tuple[Array, ...]
Shape: TypeAlias = tuple[int, ...]

LANES = 16  # pixels that a kernel handles at once
RING = 32  # rows that a sweep keeps of its extrapolated field; a power of two
ZEROS = 1 << 20  # bytes at a time, where disk blocks can be reserved only by writing them
_PAGE, _CACHE_LINE = 4096, 64
_STAGGER = 448  # bytes between the starts of successive planes, so that they share no cache sets


def _pitch(width: int) -> int:
    """Elements from one row to the next: whole vectors, and one vector of margin."""
    return (-(-width // LANES) + 1) * LANES


def plane_bytes(shape: Shape, dtype: DTypeLike) -> int:
    """What a plane takes, with its margins."""
    return ((shape[0] + 2) * _pitch(shape[1]) + 2 * LANES) * np.dtype(dtype).itemsize + _PAGE


def deck_shape(count: int, shape: Shape) -> Shape:
    """Return the shape of the one plane that holds a deck's planes, with a row of margin between them."""
    return count * (shape[0] + 1), shape[1]


class _Buffer(NamedTuple):
    size: int
    is_fresh: bool  # and so holds zeros
    address: int
    memory: Array


class Workspace:
    """Hands out planes: 2-D arrays of zeros with a margin of zeros all round, as kernels need.

    The memory of a plane that was taken back serves a later one, which spares page faults and keeps the peak
    predictable. With a `scratch` folder, planes are mapped from files that have no name, so the
    system frees them however the process ends. It also carries the `threads` that work on the planes.
    """

    def __init__(self, dtype: DTypeLike, scratch: Path | None = None, threads: Threads = ALONE) -> None:
        self.dtype = np.dtype(dtype)
        self.threads = threads
        self._scratch = scratch
        self._free: list[_Buffer] = []  # in order, so that the first that fits is the smallest, and used if any is
        self._lent: dict[int, tuple[Array, _Buffer]] = {}

    def reserve(self, shapes: list[Shape]) -> None:
        """Reserve the room for planes of these shapes now, so that a full disk shows before the solve."""
        sizes = [plane_bytes(shape, self.dtype) for shape in shapes]
        try:
            # In memory they are taken as one piece, which gets huge pages where single planes would be too small.
            for group in ([size] for size in sizes) if self._scratch else [sizes]:
                self._free = sorted(self._free + self._allocate(group))
        except OSError as error:
            raise InputError(f"cannot keep scratch files in {self._scratch}: {error.strerror}") from error

    def plane(self, shape: Shape, room: int = 0) -> Array:
        """A plane of zeros. With `room`, `widened` can show that many columns of it."""
        itemsize = self.dtype.itemsize
        pitch = _pitch(max(shape[1], room))
        size = ((shape[0] + 2) * pitch + 2 * LANES) * itemsize + _PAGE
        n = bisect_left(self._free, (size,))
        buffer = self._free.pop(n) if n < len(self._free) else self._allocate([size])[0]
        if not buffer.is_fresh:
            self.threads.by_rows(_clear, (size, 1), buffer.memory)
        start = (len(self._lent) * _STAGGER - buffer.address) % _PAGE + (pitch + LANES) * itemsize
        plane: Array = np.ndarray(shape, self.dtype, buffer.memory, start, (pitch * itemsize, itemsize))
        self._lent[id(plane)] = plane, buffer
        return plane

    def planes(self, shape: Shape, count: int) -> Planes:
        """Several planes of zeros."""
        return tuple(self.plane(shape) for _ in range(count))

    def deck(self, count: int, shape: Shape) -> Array:
        """Planes of zeros, each with its margins, as one array by plane, row and column."""
        height, width = shape
        return self.plane(deck_shape(count, shape)).reshape(count, height + 1, width)[:, :height]

    @contextmanager
    def scope(self) -> Iterator[list[Array]]:
        """Take back, on leaving, the planes that were handed out meanwhile, except those put into the list."""
        earlier = set(self._lent)
        kept: list[Array] = []
        yield kept
        for key in set(self._lent) - earlier - set(map(id, kept)):
            size, _, address, memory = self._lent.pop(key)[1]
            insort(self._free, _Buffer(size, False, address, memory))

    @contextmanager
    def borrowing(self, planes: Planes) -> Iterator["Workspace"]:
        """A workspace for smaller planes, within the memory of these. They must hold zeros, and do so afterwards."""
        rooms = [_bytes_of(plane) for plane in planes]
        borrower = _Borrower(self, rooms)
        yield borrower
        for room, used in zip(rooms, borrower.used, strict=True):
            self.threads.by_rows(_clear, (used, 1), room)

    def clear(self, planes: Planes) -> None:
        """Fill planes with zeros, margins included."""
        for room in map(_bytes_of, planes):
            self.threads.by_rows(_clear, (len(room), 1), room)

    def _allocate(self, sizes: list[int]) -> list[_Buffer]:
        memory = np.zeros(sum(sizes), np.uint8) if self._scratch is None else self._map(sum(sizes))
        address = memory.ctypes.data
        starts = accumulate(sizes, initial=0)
        return [_Buffer(n, True, address + at, memory[at : at + n]) for n, at in zip(sizes, starts, strict=False)]

    def _map(self, size: int) -> Array:
        with tempfile.TemporaryFile(dir=self._scratch) as file:
            if not allocate(file.fileno(), size):  # a full disk under a sparse file would end the run with SIGBUS
                file.writelines(bytes(min(ZEROS, size - start)) for start in range(0, size, ZEROS))
                file.flush()
            return np.frombuffer(mmap.mmap(file.fileno(), size), np.uint8)


class _Borrower(Workspace):
    """Cuts its planes from the memory of other planes, as far as that goes."""

    def __init__(self, lender: Workspace, rooms: list[Array]) -> None:
        super().__init__(lender.dtype, lender._scratch, lender.threads)
        self._rooms = rooms
        self.used = [0] * len(rooms)  # bytes of each

    def _allocate(self, sizes: list[int]) -> list[_Buffer]:
        (size,) = sizes
        for n, room in enumerate(self._rooms):
            if self.used[n] + size <= len(room):
                memory = room[self.used[n] : self.used[n] + size]
                self.used[n] += size
                return [_Buffer(size, True, memory.ctypes.data, memory)]
        return super()._allocate(sizes)


def _bytes_of(plane: Array) -> Array:
    """Return a plane's memory: its rows, with the margins between them."""
    values = len(plane) * plane.strides[0] // plane.itemsize
    return as_strided(plane, (values,), (plane.itemsize,)).view(np.uint8)


def _clear(memory: Array, part: tuple[int, int]) -> None:
    memory[part[0] : part[1]] = 0


def widened(plane: Array, width: int) -> Array:
    """A view of a plane that has room for this width."""
    return as_strided(plane, (len(plane), width), plane.strides)


def left_margin(plane: Array) -> Array:
    """The column before a plane's first."""
    backwards = as_strided(plane, (len(plane), 2), (plane.strides[0], -plane.itemsize))
    return backwards[:, 1]


def row_vector(values: Array, dtype: DTypeLike = np.float64) -> Array:
    """Return one value per column as a plane of a single row."""
    plane = np.zeros((1, len(values) + LANES), dtype)[:, : len(values)]
    plane[0] = values
    return plane


def aligned_zeros(shape: Shape, dtype: DTypeLike) -> Array:
    """Return zeros that begin at a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def allocate(descriptor: int, size: int) -> bool:
    """Have the file system set blocks aside for an open file. Returns whether it can do such a thing.

    Where it cannot, `posix_fallocate` would write a byte into each block, in one call or two for every 4 KiB.
    """
    fallocate = getattr(c_library(), "fallocate", None)
    while fallocate and size > 0 and fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)):
        if (code := ctypes.get_errno()) in (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL):
            return False
        if code != errno.EINTR:
            raise OSError(code, os.strerror(code))
    return fallocate is not None
