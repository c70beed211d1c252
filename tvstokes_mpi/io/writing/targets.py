"""The names that a run will write, and the refusal of any that would cost the user data."""

import tempfile
from collections.abc import Container
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.caches import exists
from tvstokes_mpi.io.disk.trees import first_needed
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.formats.base import Writer
from tvstokes_mpi.io.writing.publishing import real

Targets = dict[str, Path]  # by role: "output", "report", "noise model", "preview" or "checkpoint"


def check_places(targets: Targets, writer: Writer) -> None:
    """Refuse names that no run could write, whatever has them now."""
    _check_apart(targets)
    _check_not_input(targets, writer)
    for path in targets.values():
        with opening(path, "write"):
            if not exists(path) and not real(path).parent.is_dir():
                raise InputError(f"cannot write {path}: there is no folder {path.parent}")


def check_free(targets: Targets, replaceable: Container[str], writer: Writer) -> None:
    """Refuse names that something has which must stay. The user lets the files of the `replaceable` roles go."""
    for role, path in targets.items():
        with opening(path, "write"):
            if exists(path):
                _check_existing(role, path, role in replaceable, writer)


def check_writable(targets: Targets) -> None:
    """Refuse names in folders where no file can be made."""
    for path in targets.values():
        with opening(path, "write"):
            tempfile.TemporaryFile(dir=real(path).parent).close()


def check_small_files(targets: Targets, inputs: list[Path], overwrite: bool) -> None:
    """Refuse names for the files of a command that has no output image. `inputs` are the files that it reads."""
    if len(set(map(real, targets.values()))) < len(targets):
        raise InputError(f"the {' and the '.join(targets)} need different names")
    for role, path in targets.items():
        if not path.exists():
            continue
        if first_needed([path], inputs):
            raise InputError(f"the {role} {path} is the input, or part of it, and that is never replaced")
        if not path.is_file():
            raise InputError(f"cannot write {path}: it is not a plain file")
        if not overwrite:
            raise InputError(f"the {role} {path} exists; pass --overwrite to replace it")
    check_writable(targets)


def _check_apart(targets: Targets) -> None:
    roles: dict[Path, str] = {}
    for role, path in targets.items():
        place = real(path)
        if place in roles:
            raise InputError(f"{path} is given as both the {roles[place]} and the {role}")
        if role != "output" and place.is_relative_to(real(targets["output"])):
            raise InputError(f"the {role} {path} cannot be inside the output, which appears in one step")
        roles[place] = role


def _check_not_input(targets: Targets, writer: Writer) -> None:
    """Refuse a target that is part of the input.

    This looks at every file of the input, but only if some target exists.
    """
    taken = dict(targets)
    if writer.options.resume:  # what is there has been read as a checkpoint, so it is no image
        taken.pop("checkpoint", None)
    needed = first_needed(taken.values(), writer.stack.stored.files)
    for role, path in targets.items():
        if path == needed:
            raise InputError(f"the {role} {path} is the input, or part of it, and that is never replaced")


def _check_existing(role: str, path: Path, is_replaceable: bool, writer: Writer) -> None:
    if role == "output" and writer.is_folder:
        if not path.is_dir() or real(path).is_mount() or real(path) == Path.cwd():
            raise InputError(f"cannot write {path}: it is not a folder that can be replaced; name a new one")
        if not any(path.iterdir()):
            return
        if not writer.is_one_image(path):
            raise InputError(
                f"cannot write {path}: it is a folder with other files in it than those of one image, "
                "and is never replaced"
            )
    elif path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    elif not path.is_file():
        raise InputError(f"cannot write {path}: it is not a plain file")
    if is_replaceable:
        return
    if role == "checkpoint":
        raise InputError(f"the {role} {path} exists; pass --resume to continue from it, or --overwrite to replace it")
    raise InputError(f"the {role} {path} exists; pass --overwrite to replace it")
