"""Making files appear whole or not at all, and never in place of one that matters."""

import errno
import fcntl
import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.formats import opening
from tvstokes_mpi.machine import size_text


def real(path: Path) -> Path:
    """Where a path leads. Writing there keeps a symbolic link a link."""
    return Path(os.path.realpath(path))


def partial_name(path: Path) -> Path:
    """The hidden neighbour in which a file is prepared. A later run reuses it, so killed runs do not pile up litter."""
    path = real(path)
    name = os.fsencode(path.name)
    return path.with_name(f".{path.name if len(name) < 200 else hashlib.sha256(name).hexdigest()}.partial")


def check_targets(targets: dict[str, Path], inputs: list[Path], replaceable: set[str]) -> None:
    """Refuse now what could not be written at the end. `targets` are keyed by what they are for."""
    roles: dict[Path, str] = {}
    for role, path in targets.items():
        with opening(path, "write"):
            if roles.setdefault(real(path), role) != role:
                raise InputError(f"{path} is given as both the {roles[real(path)]} and the {role}")
            if path.exists():
                if any(path.samefile(each) for each in inputs):
                    raise InputError(f"the {role} {path} is the input, or part of it, and that is never replaced")
                if not path.is_file():
                    raise InputError(
                        f"cannot write {path}: it is {'a folder' if path.is_dir() else 'not a plain file'}"
                    )
                if role not in replaceable:
                    hint = "--resume to continue from it, or " if role == "checkpoint" else ""
                    raise InputError(f"the {role} {path} exists; pass {hint}--overwrite to replace it")
            if not real(path).parent.is_dir():
                raise InputError(f"cannot write {path}: there is no folder {path.parent}")
            probe = partial_name(path).with_suffix(f".probe{os.getpid()}")
            probe.touch()
            probe.unlink()


def check_room(folder: Path, size: int, purpose: str) -> None:
    """Refuse a size that the disk cannot hold, without filling it to find out."""
    with opening(folder, f"keep {purpose} in"):
        free = shutil.disk_usage(folder).free
    if size > free:
        raise InputError(
            f"not enough disk space in {folder} for {purpose}: {size_text(size)} needed, {size_text(free)} free"
        )


def flush(path: Path) -> None:
    """Wait until what this node has written to a file or a folder is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def publish(finished: Path, target: Path, replace: bool) -> None:
    """Give a finished file its name in one step. Without `replace`, raises FileExistsError if that is taken by now."""
    flush(finished)
    target = real(target)
    if not replace:
        try:
            os.link(finished, target)
        except OSError:  # taken, or a file system without hard links
            if target.exists():
                raise FileExistsError(errno.EEXIST, "it was created while this run was working") from None
            finished.replace(target)
        finished.unlink(missing_ok=True)
    else:
        finished.replace(target)
    with suppress(OSError):  # not every file system can flush a folder
        flush(target.parent)


def write_whole(target: Path, content: bytes, replace: bool) -> None:
    """Write a small file."""
    with opening(target, "write"):
        partial_name(target).write_bytes(content)
        publish(partial_name(target), target, replace)


@contextmanager
def locked_folder(target: Path) -> Iterator[Path]:
    """The `partial_name` folder of a target, held against other runs wherever the file system has locks."""
    folder = partial_name(target)
    with opening(target, "write"):
        folder.mkdir(exist_ok=True)
        lock = (folder / "lock").open("w")
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing {target}") from None
        except OSError:
            pass
        yield folder
