"""Writing a file or a folder in parts whose sizes are known only once they are encoded. All ranks encode and write."""

import itertools
import os
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk import files
from tvstokes_mpi.io.disk.blocks import flush_all
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.disk.staged import slabs
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.parallel.ranks import Ranks

Segment = TypeVar("Segment")

_AT_ONCE = 4  # segments that a rank encodes before it asks where they go
_PER_TURN = 32  # that it writes into a folder before it hears of a failure on another
_MOST_UNCHECKED = 4096  # files whose checksums it holds


@dataclass(frozen=True)
class Destination:
    """Who writes at which hidden `path`. Messages name the `target`, and long loops call `check_for_signal`."""

    ranks: Ranks
    path: Path
    target: Path
    check_for_signal: Callable[[], None]


class Packer:
    """Creating one makes the file. That and all methods are collective."""

    def __init__(self, destination: Destination) -> None:
        ranks, path, target = destination.ranks, destination.path, destination.target
        self._ranks, self._path, self._target, self._check_for_signal = (
            ranks,
            path,
            target,
            destination.check_for_signal,
        )
        self._written: list[tuple[int, int, int]] = []  # by this rank: offset, size and checksum
        with ranks.together(), opening(target, "write"):
            if ranks.rank == 0:
                path.write_bytes(b"")

    def pack(
        self, segments: Iterable[Segment], encode: Callable[[Segment], bytes], place: Callable[[Segment, int], int]
    ) -> None:
        """`place` is called on rank 0 alone, in the order of the segments. It turns a size into an offset."""
        ranks, segments = self._ranks, iter(segments)
        while turn := list(itertools.islice(segments, _AT_ONCE * ranks.size)):
            with ranks.together(naming=True), opening(self._target, "write"):
                self._check_for_signal()
                packed = [encode(segment) for segment in turn[ranks.rank :: ranks.size]]
            sizes = ranks.collect_at_root(list(map(len, packed)))
            offsets = ranks.share(
                [place(each, sizes[n % ranks.size][n // ranks.size]) for n, each in enumerate(turn) if sizes]
            )
            with (
                ranks.together(naming=True),
                opening(self._target, "write"),
                files.writing(self._path, ranks.size > 1) as put,
            ):
                for offset, data in zip(offsets[ranks.rank :: ranks.size], packed, strict=True):
                    put(offset, data)
                    self._written.append((offset, len(data), zlib.crc32(data)))
            packed.clear()

    def copy(self, array: Any, offset: int) -> None:
        """Write an array as it is, in C order, from rank 0's `offset` on."""

        def place(slab: object, size: int) -> int:
            nonlocal offset
            offset += size
            return offset - size

        self.pack(slabs(array.shape), lambda index: array[index].tobytes(), place)

    def close(self, draft: Callable[[], Draft]) -> None:
        """Add the rest of the file, which rank 0 drafts, and check all of it."""
        ranks = self._ranks
        with ranks.together(), opening(self._target, "write"):
            if ranks.rank == 0:
                draft().save(self._path, ranks.size > 1)
        flush_all(ranks, [self._path], self._target)
        self._check_written()

    def _check_written(self) -> None:
        with self._ranks.together(naming=True), opening(self._target, "write"), files.reading_back(self._path) as get:
            if any(zlib.crc32(get(offset, size)) != checksum for offset, size, checksum in self._written):
                raise files.lost()


class FolderPacker:
    """Creating one makes the folder. Each file in it has one rank that writes it."""

    def __init__(self, destination: Destination, create: bool = True) -> None:
        self._destination = destination
        self._unchecked: dict[Path, int] = {}  # the checksums of files that this rank has put
        self._count = 0  # of all those
        with destination.ranks.together(), opening(destination.target, "write"):
            if create and destination.ranks.rank == 0:
                destination.path.mkdir(exist_ok=True)

    def deal(self, segments: Iterable[Segment], work: Callable[[Segment], None]) -> None:
        """Collective: have each segment worked on by one rank."""
        ranks = self._destination.ranks
        segments = iter(segments)
        while turn := list(itertools.islice(segments, _PER_TURN * ranks.size)):
            with ranks.together(naming=True), opening(self._destination.target, "write"):
                for segment in turn[ranks.rank :: ranks.size]:
                    self._destination.check_for_signal()
                    work(segment)

    def put(self, name: str, data: bytes) -> None:
        """Write a file, whose name may have folders in it."""
        path = self._destination.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        self._unchecked[path] = zlib.crc32(data)
        self._count += 1
        if len(self._unchecked) >= _MOST_UNCHECKED:
            self._check_files()

    def close(self) -> None:
        """Collective: check the files that were put."""
        with self._destination.ranks.together(naming=True), opening(self._destination.target, "write"):
            self._check_files()

    def _check_files(self) -> None:
        for path in self._unchecked:
            self._destination.check_for_signal()
            files.flush(path, forget=True)
        _check_written(self._unchecked)
        for folder in {path.parent for path in self._unchecked}:
            with suppress(OSError):  # not every file system can flush a folder
                files.flush(folder)
        self._unchecked = {}

    def check_nothing_else(self) -> None:
        """Collective: refuse unless the folder has just as many files as were put, each of which was read back."""
        ranks, target = self._destination.ranks, self._destination.target
        (meant,) = ranks.sum(np.array([self._count]))
        with ranks.together():
            if ranks.rank == 0:
                found = sum(len(names) for _, _, names in os.walk(self._destination.path))
                if found != meant:
                    raise InputError(f"cannot write {target}: its hidden folder holds {found} files, and not {meant}")


def _check_written(checksums: dict[Path, int]) -> None:
    if any(zlib.crc32(path.read_bytes()) != checksum for path, checksum in checksums.items()):
        raise files.lost()
