"""Making a file or a folder appear under its name, whole or not at all."""

import errno
import hashlib
import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from tvstokes_mpi.io.disk.caches import refresh
from tvstokes_mpi.io.disk.files import flush_folder, save
from tvstokes_mpi.io.failures import opening

_LONGEST_NAME = 200  # bytes, which leaves room for the hidden name's additions


def real(path: Path) -> Path:
    """Where a path leads. Writing there keeps a symbolic link a link."""
    return Path(os.path.realpath(path))


def partial_name(path: Path) -> Path:
    """The hidden neighbour in which a file is prepared. A later run reuses it, so killed runs do not pile up litter."""
    path = real(path)
    name = path.name
    if len(os.fsencode(name)) >= _LONGEST_NAME:
        name = hashlib.sha256(os.fsencode(name)).hexdigest()
    return path.with_name(f".{name}.partial")


def publish(finished: Path, target: Path, replace: bool) -> None:
    """Give a finished file its name in one step. Without `replace`, raises FileExistsError if that is taken by now."""
    target = real(target)
    refresh(target)
    if finished.is_dir():
        _publish_folder(finished, target, replace)
    elif replace:
        finished.replace(target)
    else:
        _publish_new_file(finished, target)
    flush_folder(target.parent)


def save_whole(target: Path, content: bytes | Iterable[bytes], replace: bool) -> None:
    """Write a small file, which appears under its name in one step."""
    hidden = partial_name(target)
    hidden = hidden.with_name(f"{hidden.name}-{uuid.uuid4().hex[:8]}")  # as another run may write the same target
    try:
        with opening(target, "write"):
            save(hidden, content)
            publish(hidden, target, replace)
    finally:
        with suppress(OSError):
            hidden.unlink()


def _publish_folder(finished: Path, target: Path, replace: bool) -> None:
    """A rename replaces only an empty folder. A full one is put beside the hidden one, and goes with that."""
    aside = finished.with_name(f"replaced-{finished.name}")
    if replace and target.exists():
        target.rename(aside)
    try:
        finished.rename(target)
    except OSError as error:
        if aside.exists():
            aside.rename(target)
        if error.errno in (errno.EEXIST, errno.ENOTEMPTY):
            raise _taken() from None
        raise


def _publish_new_file(finished: Path, target: Path) -> None:
    """A hard link, unlike a rename, fails where the name is taken."""
    try:
        os.link(finished, target)
    except OSError:  # taken, or a file system without hard links
        if target.exists():
            raise _taken() from None
        finished.replace(target)
    finished.unlink(missing_ok=True)


def _taken() -> FileExistsError:
    return FileExistsError(errno.EEXIST, "it was created while this run was working")
