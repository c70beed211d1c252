"""ScanImage's files from before 2016.

Their offsets overflow at 2 GiB, so tifffile does not follow the chain of pages, but counts by the file's size. That
loses the last page if the file ends with it.
"""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from tvstokes_mpi.io.formats.tiff.opening import open_file


def with_all_pages(file: Any, path: Path, files: ExitStack) -> Any:
    """The file as it is open, or opened anew along its chain of pages, if that has more."""
    if not file.is_scanimage or file.is_bigtiff:
        return file
    with suppress(ValueError):  # the chain is broken
        chained = open_file(path, files, is_scanimage=False)
        if len(chained.pages) > len(file.pages):
            return chained
    return file
