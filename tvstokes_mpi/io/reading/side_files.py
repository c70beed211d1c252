"""Files that lie beside an image and are named after it, such as a log or a map's position. No output gets them."""

import os
import re
from bisect import bisect_left
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from tvstokes_mpi.io.formats import FORMATS
from tvstokes_mpi.io.image.stored import Stored

# Other images, and what runs of ours leave.
_UNRELATED = (*(ending for each in FORMATS for ending in each.endings), ".zip", ".gz", ".checkpoint", ".py", ".sh")
_REST_OF_THE_NAME = re.compile(r"\.\D.*|_[a-z]+\.(txt|xml)", re.IGNORECASE)


def unused_side_files(path: Path, stored: Stored, others: list[Path]) -> list[str]:
    """Name the side files that were not read, for the list of what is not kept.

    `others` are files that the run itself names.
    """
    found = []
    with suppress(OSError):
        names = _names_in(path.parent, path.parent.stat().st_mtime_ns)
        stem = path.name.removesuffix(path.suffix).removesuffix(".ome")
        known = {each.name for each in (path, *stored.side_files, *others)}
        for name in names[bisect_left(names, stem) : bisect_left(names, stem + "~")]:
            is_related = _REST_OF_THE_NAME.fullmatch(name.removeprefix(stem)) and not name.lower().endswith(_UNRELATED)
            if is_related and name not in known:
                found.append(f"the side file {name}")
    return found


@lru_cache(maxsize=1)
def _names_in(folder: Path, changed: int) -> list[str]:
    """A batch asks for the same folder again and again. The time when that was `changed` keeps the answer fresh."""
    with os.scandir(folder) as entries:
        return sorted(entry.name for entry in entries if not entry.is_dir())
