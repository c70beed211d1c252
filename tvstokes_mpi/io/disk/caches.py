"""Getting past the caches of a network file system's client.

Such a client trusts a name, its absence, a size or a time for up to a minute, even after another node has changed it.
So code that looks at a file which another node may have touched calls `refresh` first, or a function here that does.
"""

import os
from contextlib import suppress
from pathlib import Path

from tvstokes_mpi.system.machine import file_system

# Local file systems, and those whose servers recall what a client has cached.
_COHERENT = frozenset({"btrfs", "ext2", "ext3", "ext4", "gpfs", "lustre", "overlay", "tmpfs", "xfs", "zfs"})


def refresh(path: Path) -> bool:
    """Make this node look a name up on the server. Returns whether its file system needs that."""
    folder = path.parent
    if folder != path and not os.path.isdir(folder):  # noqa: PTH112 (it never raises)
        refresh(folder)
    try:
        if file_system(folder) in _COHERENT:
            return False
    except OSError:  # which the caller meets too
        return False
    with suppress(OSError):  # NFS revalidates the names in a folder when that is opened
        os.close(os.open(folder, os.O_RDONLY))
    with suppress(OSError):  # FUSE revalidates a name that is to be created. A link to a folder never is
        os.link(folder, path)
    return True


def exists(path: Path) -> bool:
    """Return whether a file or a folder is there now."""
    try:
        current_status(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def current_status(path: Path) -> os.stat_result:
    """Return the size and the times that the server has for a file."""
    revalidate(path)
    return path.stat()


def revalidate(path: Path) -> None:
    """Make this node forget what it knows of a file, which another node may have changed or replaced a moment ago."""
    if refresh(path):
        with suppress(OSError):
            _revalidate_attributes(path)
        refresh(path)


def _revalidate_attributes(path: Path) -> None:
    """NFS fetches them when a file is opened. GlusterFS keeps its own copy until it has to flush the file."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def drop_pages(descriptor: int) -> None:
    """Make the next reads of an open file come from the disk."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
