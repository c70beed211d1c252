"""Opening a TIFF, so that tifffile finds the images that are really in it."""

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from tvstokes_mpi.io.failures import require
from tvstokes_mpi.io.formats.tiff import ome


class _Logged(ValueError):
    """An error that tifffile only logged."""


@contextmanager
def logged_errors_raised() -> Iterator[None]:
    """tifffile logs a broken chain of pages and carries on with those it has."""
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
        yield
    finally:
        logger.removeFilter(withhold)
    if errors:
        raise _Logged(errors[0])


def open_file(path: Path, files: ExitStack, **flags: bool | str) -> Any:
    """A `TiffFile` whose series are known. `flags` are tifffile's, which overrule its idea of the dialect."""
    tifffile = require("tifffile", f"reading {path}")
    try:
        with logged_errors_raised():
            file = files.enter_context(tifffile.TiffFile(path, **flags))
            if "omexml" not in flags and (xml := ome.from_companion(file, path)):
                return open_file(path, files, **flags, omexml=xml)
            ome.check_files(file, path)
            file.series  # noqa: B018 (reads the pages)
    except _Logged as error:
        if "shaped series" not in str(error) or "is_shaped" in flags:
            raise
        return open_file(path, files, **flags, is_shaped=False)  # another program has added pages
    return file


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


def all_levels(file: Any) -> list[Any]:
    """Every series of a file, and the lower levels of each."""
    levels = []
    for series in file.series:
        levels += series.levels
    return levels


def planes_in(series: Any) -> int:
    """The pages that its shape calls for."""
    return int(series.size // max(series.keyframe.size, 1))


def absent_planes(series: Any) -> int:
    """How many of those that a series lists are in no file. tifffile would read them as zeros."""
    if series.kind not in ("ome", "mmstack", "ndtiff"):
        return 0
    return sum(map(_is_absent, series))


def _is_absent(page: Any) -> bool:
    return page is None or not any(page.databytecounts)
