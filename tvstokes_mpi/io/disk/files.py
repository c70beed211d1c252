"""Bytes at a place in a file: claiming the room, writing them, and reading them back from the disk itself."""

import errno
import fcntl
import hashlib
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tvstokes_mpi.machine import file_system


@contextmanager
def _opened(path: Path, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)  # where NFS reports a failed write


@contextmanager
def writing(path: Path, shared: bool) -> Iterator[Callable[[int, Any], None]]:
    """A function that puts a buffer at an offset of an existing file. `shared` if other ranks write it too.

    Linux's NFS client widens a write to whole pages, from a cache that may predate another node's write to them.
    `nfs_can_extend_write` does not do so for synchronous writes.
    """
    careful = shared and file_system(path).startswith("nfs")
    with _opened(path, os.O_WRONLY | (os.O_DSYNC if careful else 0)) as descriptor:

        def put(offset: int, data: Any) -> None:
            left = memoryview(data).cast("B")
            while left:
                count = os.pwrite(descriptor, left, offset)
                offset, left = offset + count, left[count:]

        yield put


@contextmanager
def reading_back(path: Path) -> Iterator[Callable[[int, int], bytes]]:
    """A function from an offset and a size to those bytes. What lies beyond the file's end reads as zeros."""
    with _opened(path, os.O_RDONLY) as descriptor:

        def get(offset: int, size: int) -> bytes:
            data = os.pread(descriptor, size, offset)
            while len(data) < size and (more := os.pread(descriptor, size - len(data), offset + len(data))):
                data += more
            return data.ljust(size, b"\0")

        yield get


def flush(path: Path, forget: bool = False) -> None:
    """Wait until what this node has written to a file or a folder is on the disk. `forget` drops its cached copy."""
    with _opened(path, os.O_RDONLY) as descriptor:
        os.fsync(descriptor)
        if forget and hasattr(os, "posix_fadvise"):
            with suppress(OSError):
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def save(path: Path, content: bytes) -> None:
    """Make a file, and check that the disk holds it."""
    path.unlink(missing_ok=True)
    path.write_bytes(content)
    flush(path, forget=True)
    with path.open("rb") as file:
        if hashlib.file_digest(file, "sha1").digest() != hashlib.sha1(content).digest():
            raise lost()


def remove(path: Path) -> None:
    """Delete a file of ours, or a folder with all in it, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def lost() -> OSError:
    """The error for a write that failed in silence."""
    return OSError(errno.EIO, "it does not read back as written, so the disk has lost data")


def has_locks(path: Path) -> bool:
    """Whether parts of this file can be locked."""
    try:
        with _opened(path, os.O_RDONLY) as descriptor:
            fcntl.lockf(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)
    except OSError as error:
        return error.errno in (errno.EACCES, errno.EAGAIN)  # held by another
    return True
