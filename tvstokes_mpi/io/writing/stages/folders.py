"""Seeing that a hidden folder holds the output's files and nothing else."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk import files
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.writing.stages.base import Stage


def keep_only(
    stage: Stage, folder: Path, needed: Sequence[str], is_allowed: Callable[[str], bool] = lambda name: False
) -> None:
    """Collective: remove each file that is neither `needed` nor allowed, and refuse a folder that lacks a needed one.

    Names are relative to the folder.
    """
    target = stage.output.target
    with stage.ranks.together(), opening(target, "write"):
        if stage.ranks.rank > 0:
            return
        absent = set(needed)
        for parent, folders, names in os.walk(folder, topdown=False):
            here = Path(parent)
            for name in names:
                relative = (here / name).relative_to(folder).as_posix()
                if relative in absent:
                    absent.remove(relative)
                elif not is_allowed(relative):
                    (here / name).unlink()
            for name in folders:
                with suppress(OSError):  # only an empty one goes
                    (here / name).rmdir()
        if absent:
            raise InputError(f"cannot write {target}: its hidden folder has lost {min(absent)}")
        files.flush_folder(folder)
