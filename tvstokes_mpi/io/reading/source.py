"""Opening an input of any format."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.caches import refresh
from tvstokes_mpi.io.failures import Unreadable, reading
from tvstokes_mpi.io.formats import FORMATS, foreign, headerless, input_format
from tvstokes_mpi.io.formats.base import Images
from tvstokes_mpi.io.formats.container import Container
from tvstokes_mpi.io.image.description import RULES
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import Options, flag


def open_stack(
    path: Path,
    options: Options,
    files: ExitStack,
    needs_pixels: bool = True,
    container: Container | None = None,
    rules: int = RULES,
) -> Stack:
    """The image in a file, which stays open until `files` is closed.

    No pixel is read yet, unless the format cannot be read in part. A batch gives the file's `container`.
    """
    refresh(path)
    found = headerless.FORMAT if options.raw else input_format(path)
    for choice in ("dataset", "series"):
        if getattr(options, choice) is not None and choice not in found.choices:
            takers = " and ".join(each.name for each in FORMATS if choice in each.choices and each.endings)
            raise InputError(f"{flag(choice)} is for {takers} files, and {path} is {found.name}")
    with _reading(path), container.active() if container else nullcontext():
        if rules < RULES and found.open_by_first_rules:
            stored = found.open_by_first_rules(path, options, files)
        else:
            stored = found.open(path, options, files)
    if stored.is_unwritten and needs_pixels:
        raise InputError(f"{stored.name} has no chunk at all, so its pixels were never written, or not copied with it")
    if path.is_file():
        stored.files.append(path)
    stored.files += stored.side_files
    return Stack(stored, options)


def open_second(first: Path, second: Path, dataset: str | None, options: Options, files: ExitStack) -> Stack:
    """Open an image that goes with a first. It is without a header too only if its name ends in the same way."""
    raw = options.raw if second.suffix == first.suffix else None
    return open_stack(second, replace(options, dataset=dataset, raw=raw), files)


def list_images(path: Path) -> Images:
    """The images of a file, or none for a format that holds just one."""
    found = input_format(path)
    with _reading(path):
        return found.list_images(path) if found.list_images else Images()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """A file that only begins like one of our formats is not called damaged."""
    try:
        with reading(path):
            yield
    except Unreadable:
        if foreign.is_dicom(path):  # which may begin with a TIFF's header
            raise InputError(foreign.refusal(path)) from None
        raise
