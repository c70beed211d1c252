"""Files and whole folders: whether they have changed, and where their links lead."""

import hashlib
import os
import stat
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tvstokes_mpi.io.disk.caches import current_status
from tvstokes_mpi.io.disk.digest import MODULUS

_MOST_LINKS = 40  # in one path, as in Linux
_COARSEST_TICK = 2.0  # seconds, of any file system's clock

Inode = tuple[int, int]  # with its device


@dataclass(frozen=True)
class Entry:
    """A file or a folder that a walk has met. `status` is of what it leads to, or None for a broken link."""

    path: Path
    status: os.stat_result | None

    @property
    def is_folder(self) -> bool:
        return self.status is not None and stat.S_ISDIR(self.status.st_mode)

    @property
    def inode(self) -> Inode | None:
        if self.status is None:
            return None
        return self.status.st_dev, self.status.st_ino


def entry_at(path: Path) -> Entry:
    """The entry of the file or folder at a path."""
    try:
        return Entry(path, current_status(path))
    except OSError:
        return Entry(path, None)


def walk(path: Path, above: tuple[Inode | None, ...] = ()) -> Iterator[Entry]:
    """What is at a path and all below it, through links too. It holds no list, as a store may have millions."""
    entry = entry_at(path)
    yield entry
    if not entry.is_folder or entry.inode in above:
        return
    with suppress(OSError), os.scandir(path) as children:
        for child in children:
            yield from walk(path / child.name, (*above, entry.inode))


def stamp(path: Path, across_renaming: bool = False, must_be_settled: bool = False) -> int:
    """Return a number that changes when a file at or below the path is written, added, removed or replaced.

    Stamps add up. A program can set a file's time of modification back, but not its time of change. Renaming sets the
    latter too, so it is left out of a stamp that must hold `across_renaming`. If the files `must_be_settled`, one that
    could still be written without a change in its times gives a stamp that equals no other.
    """
    total = 0
    for entry in walk(path):
        facts: list[object] = [str(entry.path.relative_to(path))]
        if entry.status and not entry.is_folder:
            facts += [entry.status.st_size, entry.status.st_mtime_ns]
            if not across_renaming:
                facts += [path.name, entry.status.st_ctime_ns, entry.status.st_ino]
            if must_be_settled and _is_within_a_tick(entry.status):
                facts.append(time.time_ns())
        total += int.from_bytes(hashlib.blake2b(ascii(facts).encode(), digest_size=8).digest())
    return total % MODULUS


def _is_within_a_tick(status: os.stat_result) -> bool:
    """Return whether a file has just been changed, on a file system that counts whole seconds, as Lustre does."""
    counts_seconds = status.st_ctime_ns % 10**9 == 0
    return counts_seconds and abs(time.time() - status.st_ctime) < _COARSEST_TICK


def first_needed(candidates: Iterable[Path], sources: Iterable[Path]) -> Path | None:
    """The first of these existing files or folders whose removal would damage the `sources`, if any would."""
    by_inode = {entry_at(path).inode: path for path in candidates}
    by_inode.pop(None, None)
    if not by_inode:
        return None
    for inode in _needed_inodes(sources):
        if inode in by_inode:
            return by_inode[inode]
    return None


def _needed_inodes(sources: Iterable[Path]) -> Iterator[Inode | None]:
    """Yield the inodes of all in the sources, and of every folder that holds one of them or a link to one."""
    seen_folders: set[Path] = set()
    for source in sources:
        for entry in walk(source):
            yield entry.inode
            if entry.path != source and not entry.path.is_symlink():
                continue
            for place in _links_and_end(entry.path):
                for folder in set(place.parents) - seen_folders:
                    seen_folders.add(folder)
                    yield entry_at(folder).inode


def _links_and_end(path: Path) -> Iterator[Path]:
    """The true place of each link that the system follows to open a path, and the place where it ends."""
    here = Path()
    parts_left = list(path.absolute().parts)
    links = 0
    while parts_left:
        part = parts_left.pop(0)
        place = here / part
        if part == "..":
            here = here.parent
        elif place.is_symlink() and links < _MOST_LINKS:
            links += 1
            parts_left[:0] = place.readlink().parts
            yield place
        else:
            here = place
    yield here
