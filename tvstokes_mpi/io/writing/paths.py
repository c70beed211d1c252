"""Making files appear whole or not at all, and never in place of one that matters."""

import errno
import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.files import flush
from tvstokes_mpi.io.failures import opening


def real(path: Path) -> Path:
    """Where a path leads. Writing there keeps a symbolic link a link."""
    return Path(os.path.realpath(path))


def partial_name(path: Path) -> Path:
    """The hidden neighbour in which a file is prepared. A later run reuses it, so killed runs do not pile up litter."""
    path = real(path)
    name = os.fsencode(path.name)
    return path.with_name(f".{path.name if len(name) < 200 else hashlib.sha256(name).hexdigest()}.partial")


def check_targets(
    targets: dict[str, Path], inputs: list[Path], replaceable: set[str], is_of_its_kind: Callable[[Path], bool] | None
) -> None:
    """Refuse now what could not be written at the end. `targets` are keyed by what they are for.

    If the output is a folder, `is_of_its_kind` says whether one that is there may be replaced.
    """
    roles: dict[Path, str] = {}
    for role, path in targets.items():
        with opening(path, "write"):
            if roles.setdefault(real(path), role) != role:
                raise InputError(f"{path} is given as both the {roles[real(path)]} and the {role}")
            if role != "output" and real(path).is_relative_to(real(targets["output"])):
                raise InputError(f"the {role} {path} cannot be inside the output, which appears in one step")
            if path.exists():
                if any(path.samefile(each) or _is_nested(real(path), real(each)) for each in inputs):
                    raise InputError(f"the {role} {path} is the input, or part of it, and that is never replaced")
                _check_replaceable(role, path, role in replaceable, is_of_its_kind if role == "output" else None)
            if not real(path).parent.is_dir():
                raise InputError(f"cannot write {path}: there is no folder {path.parent}")
            tempfile.TemporaryFile(dir=real(path).parent).close()


def _is_nested(a: Path, b: Path) -> bool:
    return a.is_relative_to(b) or b.is_relative_to(a)


def _check_replaceable(role: str, path: Path, allowed: bool, is_of_its_kind: Callable[[Path], bool] | None) -> None:
    if is_of_its_kind:
        if not path.is_dir() or real(path).is_mount() or real(path) == Path.cwd():
            raise InputError(f"cannot write {path}: it is not a folder that can be replaced; name a new one")
        if not any(path.iterdir()):
            return
        if not is_of_its_kind(path):
            raise InputError(f"cannot write {path}: it is a folder with other files in it, and is never replaced")
    elif not path.is_file():
        raise InputError(f"cannot write {path}: it is {'a folder' if path.is_dir() else 'not a plain file'}")
    if not allowed:
        hint = "--resume to continue from it, or " if role == "checkpoint" else ""
        raise InputError(f"the {role} {path} exists; pass {hint}--overwrite to replace it")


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
        raise (_taken() if error.errno in (errno.EEXIST, errno.ENOTEMPTY) else error) from None


def _taken() -> FileExistsError:
    return FileExistsError(errno.EEXIST, "it was created while this run was working")


def publish(finished: Path, target: Path, replace: bool) -> None:
    """Give a finished file its name in one step. Without `replace`, raises FileExistsError if that is taken by now."""
    target = real(target)
    if finished.is_dir():
        _publish_folder(finished, target, replace)
    elif not replace:
        try:
            os.link(finished, target)
        except OSError:  # taken, or a file system without hard links
            if target.exists():
                raise _taken() from None
            finished.replace(target)
        finished.unlink(missing_ok=True)
    else:
        finished.replace(target)
    with suppress(OSError):  # not every file system can flush a folder
        flush(target.parent)
