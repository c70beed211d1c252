"""Bytes at a place in a file: reserving the room, writing them, and reading them back from the disk itself."""

import errno
import fcntl
import os
import shutil
import threading
import weakref
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tvstokes_mpi.io.disk import caches
from tvstokes_mpi.system.machine import file_system, files_to_keep_open

MOST_OPEN = 1024  # files of one kind

_NEW_FILE = 0o666
_BUFFER_BYTES = 1 << 18
_MOST_UNFLUSHED = 4096  # files


class OpenFile:
    """A descriptor that any thread can use. It is closed at the latest when nothing refers to it."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._close = weakref.finalize(self, os.close, descriptor)

    @classmethod
    def for_reading(cls, path: Path) -> "OpenFile":
        caches.revalidate(path)
        return cls._open(path, os.O_RDONLY)

    @classmethod
    def for_writing(cls, path: Path, flags: int = 0) -> "OpenFile":
        """Open a file for reading and writing, while no other rank writes it."""
        return cls._open(path, os.O_RDWR | flags)

    @classmethod
    def for_writing_only(cls, path: Path) -> "OpenFile":
        """Open a file of which other ranks write other parts.

        Linux's NFS client may widen a write to the whole of a page that it has cached, and so undo another node's
        write to that page. It fetches no pages for a file that is open only for writing.
        """
        return cls._open(path, os.O_WRONLY)

    @classmethod
    def new(cls, path: Path) -> "OpenFile":
        """Open an empty file, in place of any that has this name."""
        return cls.for_writing(path, flags=os.O_CREAT | os.O_TRUNC)

    @classmethod
    def _open(cls, path: Path, flags: int) -> "OpenFile":
        """Open the file that has this name now, with what other nodes have flushed into it."""
        may_be_stale = caches.refresh(path)
        file = cls(os.open(path, flags, _NEW_FILE))
        if may_be_stale:
            caches.drop_pages(file.descriptor)
        return file

    def __enter__(self) -> "OpenFile":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file. This is where NFS reports a failed write."""
        self.descriptor = -1
        self._close()

    def size(self) -> int:
        return os.fstat(self.descriptor).st_size

    def put(self, offset: int, data: Any) -> None:
        left = memoryview(data).cast("B")
        while left:
            count = os.pwrite(self.descriptor, left, offset)
            offset += count
            left = left[count:]

    def read_into(self, buffer: Any, offset: int) -> None:
        """Fill a buffer of bytes. Raises EOFError if the file ends first."""
        left = memoryview(buffer)
        while left:
            count = os.preadv(self.descriptor, [left], offset)
            if not count:
                raise EOFError("it ends within its pixels")
            offset += count
            left = left[count:]

    def get(self, offset: int, size: int) -> bytes:
        """Read `size` bytes, or fewer if the file ends first."""
        data = os.pread(self.descriptor, size, offset)
        while len(data) < size and (more := os.pread(self.descriptor, size - len(data), offset + len(data))):
            data += more
        return data

    def flush(self) -> None:
        """Wait until what this node has written is on the disk, and have what is read next come from there."""
        os.fsync(self.descriptor)
        caches.drop_pages(self.descriptor)


class OpenFiles:
    """Keeps the last `most` files open, since opening one is a request to a parallel file system's busiest server.

    The files lie in or below the `folder`. `shared` says that other ranks write them too.
    """

    def __init__(self, folder: Path, most: int, shared: bool) -> None:
        self._most = files_to_keep_open(most)
        self._writes_apart = shared and file_system(folder).startswith("nfs")  # see `OpenFile.for_writing_only`
        self._files: dict[tuple[Path, bool], OpenFile] = {}  # by path, and by whether they are only for writing
        self._unflushed: set[OpenFile] = set()
        self._lock = threading.Lock()

    def get(self, path: Path, to_write: bool = False) -> OpenFile:
        """Return an existing file. One that is asked for `to_write` may not be read, and is flushed before closing."""
        is_write_only = to_write and self._writes_apart
        key = path, is_write_only
        with self._lock:
            file = self._files.pop(key, None)
            if file is None:
                file = OpenFile.for_writing_only(path) if is_write_only else OpenFile.for_writing(path)
            self._files[key] = file
            if to_write:
                self._unflushed.add(file)
            if len(self._files) > self._most:
                oldest = next(iter(self._files))
                self._flush(self._files.pop(oldest))
            return file

    def _flush(self, file: OpenFile) -> None:
        if file in self._unflushed:
            file.flush()
            self._unflushed.remove(file)

    def flush(self) -> None:
        for file in list(self._unflushed):
            self._flush(file)

    def close(self) -> None:
        """Close the files without flushing. They can be asked for again."""
        self._files.clear()
        self._unflushed.clear()


class NewFiles:
    """Files that are written whole. They are flushed later, many at a time, which costs far less than one by one."""

    def __init__(self) -> None:
        self._unflushed: set[Path] = set()
        self._lock = threading.Lock()

    @contextmanager
    def create(self, folder: Path, name: str) -> Iterator[OpenFile]:
        """Give an empty file in an existing folder. Its `name` may have further folders in it.

        A file that has this name already may hold finished work, and another node may have cached it. So that one
        stays as it is until the new one is whole.
        """
        path = folder / name
        file = _create_if_absent(folder, name)
        with file or _replacing(path) as opened:
            yield opened
        with self._lock:
            self._unflushed.add(path)
            if len(self._unflushed) >= _MOST_UNFLUSHED:
                self.flush()

    def flush(self) -> None:
        for path in self._unflushed:
            with suppress(FileNotFoundError):  # which shows when it is read back
                flush(path)
        for folder in {path.parent for path in self._unflushed}:
            flush_folder(folder)
        self._unflushed = set()


def _create_if_absent(folder: Path, name: str) -> OpenFile | None:
    try:
        return OpenFile.for_writing(folder / name, os.O_CREAT | os.O_EXCL)
    except FileExistsError:
        return None
    except FileNotFoundError:
        for parent in reversed(Path(name).parents[:-1]):
            make_folder(folder / parent)
        return OpenFile.new(folder / name)


@contextmanager
def _replacing(path: Path) -> Iterator[OpenFile]:
    unfinished = path.with_name(f"{path.name}.new")
    unlink(unfinished)
    try:
        with OpenFile.new(unfinished) as file:
            yield file
            os.fsync(file.descriptor)
        unfinished.replace(path)
    except BaseException:
        with suppress(OSError):
            unfinished.unlink()
        raise


def flush(path: Path) -> None:
    """Write a file through to the disk, as `OpenFile.flush` does."""
    with OpenFile.for_reading(path) as file:
        file.flush()


def flush_folder(path: Path) -> None:
    """Put the names in it on the disk, where the file system can do that."""
    with suppress(OSError):
        flush(path)


def save(path: Path, content: bytes | Iterable[bytes]) -> None:
    """Make a file of some bytes, or of their parts, and check that the disk holds it."""
    unlink(path)
    size = checksum = 0
    with OpenFile.new(path) as file:
        with open(file.descriptor, "wb", _BUFFER_BYTES, closefd=False) as buffered:
            for part in [content] if isinstance(content, bytes) else content:
                size += buffered.write(part)
                checksum = zlib.crc32(part, checksum)
        file.flush()
        found = 0
        for offset in range(0, size, _BUFFER_BYTES):
            found = zlib.crc32(file.get(offset, _BUFFER_BYTES), found)
        if found != checksum or file.size() != size:
            raise Lost


def load(path: Path) -> bytes:
    """Read a small file, which another node may have written."""
    with OpenFile.for_reading(path) as file:
        return file.get(0, file.size())


def make_folder(path: Path) -> None:
    """Make a folder, unless any node has made it already. `exist_ok` would ask this node's cache whether it is one."""
    with suppress(FileExistsError):
        path.mkdir()
    caches.refresh(path)


def unlink(path: Path) -> None:
    """Delete a file if it is there, whichever node made it."""
    caches.refresh(path)
    path.unlink(missing_ok=True)


def remove(path: Path) -> None:
    """Delete a file of ours, or a folder with all in it, if it is there."""
    caches.refresh(path)
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


class Lost(OSError):
    """A write has failed in silence, or a hidden file was damaged since."""

    def __init__(self) -> None:
        super().__init__(errno.EIO, "it does not read back as written, so the disk has lost data")


def has_locks(path: Path) -> bool:
    """Whether parts of this file can be locked."""
    try:
        with OpenFile.for_reading(path) as file:
            fcntl.lockf(file.descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)
    except OSError as error:
        return error.errno in (errno.EACCES, errno.EAGAIN)  # held by another
    return True
