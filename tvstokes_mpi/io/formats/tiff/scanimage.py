"""ScanImage's files, of which tifffile may not show every page.

Before 2016 their offsets overflowed at 2 GiB. So tifffile does not follow the chain of pages, but counts by the file's
size, and loses the last page if the file ends with it. Later ones say how many frames were planned, not acquired.
"""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from tvstokes_mpi.io.formats.tiff.opening import open_file, planes_in


def by_all_pages(file: Any, path: Path, files: ExitStack) -> tuple[Any, str]:
    """The file as it is best opened. And if that leaves its axes unknown, the reason."""
    planned = planes_in(file.series[0])
    if file.is_bigtiff and planned == len(file.pages):
        return file, ""
    with suppress(ValueError):  # the chain is broken
        chained = open_file(path, files, is_scanimage=False)
        if file.is_bigtiff:
            return chained, f"ScanImage planned {planned} pages and wrote {len(file.pages)}, which are read as a stack"
        if len(chained.pages) > len(file.pages):
            return chained, ""
    return file, ""
