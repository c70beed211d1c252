"""Making files appear whole or not at all, and never in place of one that matters."""

import errno
import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk import flush
from tvstokes_mpi.io.formats import opening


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
            tempfile.TemporaryFile(dir=real(path).parent).close()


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
