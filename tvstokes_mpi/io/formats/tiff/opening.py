"""Opening a TIFF, so that tifffile finds the images that are really in it."""

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from tvstokes_mpi.io.failures import require
from tvstokes_mpi.io.formats.container import once_per_file
from tvstokes_mpi.io.formats.tiff import ome


@contextmanager
def _log_withheld() -> Iterator[list[str]]:
    """Keep this thread's part of tifffile's log from the user. The list gets its errors."""
    errors: list[str] = []
    logger = logging.getLogger("tifffile")
    thread = threading.get_ident()

    def withhold(record: logging.LogRecord) -> bool:
        if threading.get_ident() != thread:
            return True
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    logger.addFilter(withhold)
    try:
        yield errors
    finally:
        logger.removeFilter(withhold)


@contextmanager
def logged_errors_raised() -> Iterator[None]:
    """tifffile logs a tag that it cannot read, and carries on without it."""
    with _log_withheld() as errors:
        yield
    if errors:
        raise ValueError(errors[0])


def open_file(path: Path, files: ExitStack, **flags: bool | str) -> Any:
    """A `TiffFile` whose series are known. `flags` are tifffile's, which overrule its idea of the dialect.

    tifffile makes do with the pages that it finds. What it then logs differs between its versions, and a program may
    have turned its log off. So we check the chain of pages here, and the descriptions in `accounts.py`.
    """
    tifffile = require("tifffile", f"reading {path}")
    with logged_errors_raised():
        file = files.enter_context(tifffile.TiffFile(path, **flags))
        if "omexml" not in flags and (xml := ome.from_companion(file, path)):
            return open_file(path, files, **flags, omexml=xml)
        ome.check_files(file, path)
    with _log_withheld():
        _check_chain(file)
        kinds = [series.kind for series in file.series]
    if "shaped" in kinds and unlisted_pages(file):  # another program has added pages
        return open_file(path, files, **flags, is_shaped=False)
    return file


def _check_chain(file: Any) -> None:
    """Refuse a file whose chain of pages breaks off. Each page has the offset of the next, and the last has 0."""
    if file.is_scanimage and not file.is_bigtiff:  # see scanimage.py
        return
    place = file.pages.next_page_offset
    if place is None:
        return
    file.filehandle.seek(place)
    if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
        raise ValueError(f"its chain of pages breaks off at page {len(file.pages) + 1}")


@contextmanager
def kept_open(page: Any) -> Iterator[None]:
    """The other files of a set are open only while they are read."""
    handle = page.parent.filehandle
    was_closed = handle.closed
    handle.open()
    try:
        yield
    finally:
        if was_closed:
            handle.close()


def is_elsewhere(series: Any, file: Any) -> bool:
    """Whether any of its pages is in another file. For tifffile, a series that is all in one other is not multifile."""
    return bool(series.is_multifile or series.keyframe.parent is not file)


@once_per_file
def is_one_of_a_set(file: Any) -> bool:
    """Return whether its metadata places planes in other files too."""
    return any(is_elsewhere(each, file) for each in file.series)


def all_levels(file: Any) -> list[Any]:
    """Every series of a file, and the lower levels of each."""
    levels = []
    for series in file.series:
        levels += series.levels
    return levels


def planes_in(series: Any) -> int:
    """The pages that its shape calls for."""
    return int(series.size // max(series.keyframe.size, 1))


@once_per_file
def unlisted_pages(file: Any) -> int:
    """How many of the file's pages belong to none of its series."""
    listed = sum(map(planes_in, all_levels(file)))
    return max(len(file.pages) - listed, 0)


def absent_planes(series: Any) -> int:
    """How many of those that a series lists are in no file. tifffile would read them as zeros."""
    if series.kind not in ("ome", "mmstack", "ndtiff"):
        return 0
    return sum(map(_is_absent, series))


def _is_absent(page: Any) -> bool:
    return page is None or not any(page.databytecounts)
