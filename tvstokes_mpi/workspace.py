"""The one allocator of block-sized arrays, in memory or in files."""

import ctypes
import errno
import mmap
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tvstokes_mpi.errors import InputError

Array: TypeAlias = NDArray[Any]
Planes: TypeAlias = tuple[Array, ...]
Shape: TypeAlias = tuple[int, int]

LANES = 16  # pixels that a kernel handles at once
RING = 32  # rows that a sweep keeps of its extrapolated field; a power of two
ZEROS = 1 << 20  # bytes at a time, where disk blocks can be claimed only by writing them
_PAGE = 4096
_STAGGER = 448  # bytes between the starts of successive planes, so that they share no cache sets


def _pitch(width: int) -> int:
    """Elements from one row to the next: whole vectors, and one vector of margin."""
    return (-(-width // LANES) + 1) * LANES


def plane_bytes(shape: Shape, dtype: DTypeLike) -> int:
    """What a plane takes, with its margins."""
    return ((shape[0] + 2) * _pitch(shape[1]) + 2 * LANES) * np.dtype(dtype).itemsize + _PAGE


class Workspace:
    """Hands out planes: 2-D arrays of zeros with a margin of zeros all round, as kernels need.

    The memory of a plane that was taken back serves a later one, which spares page faults and keeps the peak
    predictable. With a `scratch` folder, planes are mapped from files that have no name, so the
    system frees them however the process ends.
    """

    def __init__(self, dtype: DTypeLike, scratch: Path | None = None) -> None:
        self.dtype = np.dtype(dtype)
        self._scratch = scratch
        self._free: list[tuple[Array, bool]] = []  # each buffer, and whether it has been used
        self._lent: dict[int, tuple[Array, Array]] = {}

    def reserve(self, shapes: list[Shape]) -> None:
        """Claim the room for planes of these shapes now, so that a full disk shows before the solve."""
        try:
            self._free += [(self._allocate(plane_bytes(shape, self.dtype)), False) for shape in shapes]
        except OSError as error:
            raise InputError(f"cannot keep scratch files in {self._scratch}: {error.strerror}") from error

    def plane(self, shape: Shape) -> Array:
        """A plane of zeros."""
        size = plane_bytes(shape, self.dtype)
        fitting = [(b.size, not used, n) for n, (b, used) in enumerate(self._free) if b.size >= size]
        buffer, used = self._free.pop(min(fitting)[2]) if fitting else (self._allocate(size), False)
        if used:
            buffer[:size] = 0
        start = (len(self._lent) * _STAGGER - buffer.ctypes.data) % _PAGE
        rows, pitch = shape[0] + 2, _pitch(shape[1])
        padded = buffer[start : start + rows * pitch * self.dtype.itemsize].view(self.dtype)
        plane = padded.reshape(rows, pitch)[1:-1, LANES : LANES + shape[1]]
        self._lent[id(plane)] = (plane, buffer)
        return plane

    def planes(self, shape: Shape, count: int) -> Planes:
        """Several planes of zeros."""
        return tuple(self.plane(shape) for _ in range(count))

    @contextmanager
    def scope(self) -> Iterator[list[Array]]:
        """On leaving, take back the planes handed out meanwhile, except those put into the list."""
        earlier = set(self._lent)
        kept: list[Array] = []
        yield kept
        for key in set(self._lent) - earlier - set(map(id, kept)):
            self._free.append((self._lent.pop(key)[1], True))

    def _allocate(self, size: int) -> Array:
        if self._scratch is None:
            return np.zeros(size, np.uint8)
        with tempfile.TemporaryFile(dir=self._scratch) as file:
            if not allocate(file.fileno(), size):  # a full disk under a sparse file would end the run with SIGBUS
                file.writelines(bytes(min(ZEROS, size - start)) for start in range(0, size, ZEROS))
                file.flush()
            return np.frombuffer(mmap.mmap(file.fileno(), size), np.uint8)


def row_vector(values: Array, dtype: DTypeLike = np.float64) -> Array:
    """One value per column, as a plane of a single row."""
    plane = Workspace(dtype).plane((1, len(values)))
    plane[0] = values
    return plane


def allocate(descriptor: int, size: int) -> bool:
    """Have the file system set blocks aside for an open file. Returns whether it can do such a thing.

    Where it cannot, `posix_fallocate` would write a byte into each block, in one call or two for every 4 KiB.
    """
    fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate", None)
    while fallocate and size > 0 and fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)):
        if (code := ctypes.get_errno()) in (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL):
            return False
        if code != errno.EINTR:
            raise OSError(code, os.strerror(code))
    return fallocate is not None
