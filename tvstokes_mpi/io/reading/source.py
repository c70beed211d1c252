"""Opening an input of any format."""

from contextlib import ExitStack
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.formats import FORMATS, input_format
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options import Options, flag


def open_stack(path: Path, options: Options, files: ExitStack) -> Stack:
    """The image in a file, which stays open until `files` is closed. No pixel is read yet, except of PNG and JPEG."""
    found = input_format(path)
    for choice in ("dataset", "series"):
        if getattr(options, choice) is not None and choice not in found.choices:
            takers = " and ".join(each.name for each in FORMATS if choice in each.choices)
            raise InputError(f"{flag(choice)} is for {takers} files, and {path} is {found.name}")
    with reading(path):
        stored = found.open(path, options, files)
    if path.is_file():
        stored.files.append(path)
    return Stack(stored, options)
