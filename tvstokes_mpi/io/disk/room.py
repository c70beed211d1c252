"""Disk space: finding out before the solve whether there is enough, and reserving it."""

import errno
import os
import resource
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.files import OpenFile
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.parallel.geometry import share_of
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.system.machine import size_text
from tvstokes_mpi.workspace import ZEROS, allocate


def check_room(folder: Path, size: int, purpose: str) -> None:
    """Refuse a size that the disk cannot hold, without writing to find out."""
    with opening(folder, f"keep {purpose} in"):
        free = shutil.disk_usage(folder).free
    if size > free:
        raise InputError(
            f"not enough disk space in {folder} for {purpose}: {size_text(size)} needed, {size_text(free)} free"
        )


def check_quota(folder: Path, size: int, purpose: str) -> None:
    """Refuse a size beyond the quota.

    Free space does not show a quota, so this allocates the blocks, where that is supported.
    """
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            allocate(file.fileno(), size)
    except OSError as error:
        if error.errno == errno.EDQUOT:
            raise InputError(
                f"the disk quota in {folder} is too small for {purpose}: {size_text(size)} needed"
            ) from None


def check_size_limit(ranks: Ranks, target: Path, size: int) -> None:
    """Collective: refuse a file that some rank may not write to its end."""
    with ranks.together(naming=True):
        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        if limit != resource.RLIM_INFINITY and limit < size:
            raise InputError(f"cannot write {target}: it takes {size_text(size)}, and ulimit -f is {size_text(limit)}")


def reserve(ranks: Ranks, path: Path, target: Path, size: int, surely: bool) -> None:
    """Collective: make the file `path`, for `target`, with real disk blocks. Messages name the latter.

    Where the file system cannot just set blocks aside, `surely` has each rank write zeros into one range.
    """
    allocated = False
    check_size_limit(ranks, target, size)
    with ranks.together(), opening(target, "write"):
        if ranks.rank == 0:
            with OpenFile.new(path) as file:
                allocated = allocate(file.descriptor, size)
                os.ftruncate(file.descriptor, size)
    if not surely or ranks.share(allocated):
        return
    offsets = range(0, size, ZEROS)
    own = share_of(len(offsets), ranks.size, ranks.rank)
    with ranks.together(naming=True), opening(target, "write"), OpenFile.for_writing_only(path) as file:
        _write_zeros(file, offsets[own.start : own.stop], size)


def reserve_alone(path: Path, size: int) -> None:
    """Make a file with real disk blocks, on this rank, unless it is there."""
    with suppress(FileExistsError), OpenFile.for_writing(path, flags=os.O_CREAT | os.O_EXCL) as file:
        if not allocate(file.descriptor, size):
            _write_zeros(file, range(0, size, ZEROS), size)


def _write_zeros(file: OpenFile, offsets: Iterable[int], size: int) -> None:
    for offset in offsets:
        file.put(offset, bytes(min(ZEROS, size - offset)))
    file.flush()  # or they might reach the server after another node's pixels
