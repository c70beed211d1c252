"""Writing a file in segments, whose sizes are known only once they are encoded. All ranks encode and write."""

import itertools
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from tvstokes_mpi.io import disk
from tvstokes_mpi.io.blocks import settle
from tvstokes_mpi.io.draft import Draft
from tvstokes_mpi.io.formats import opening
from tvstokes_mpi.parallel.ranks import Ranks

Segment = TypeVar("Segment")

_AT_ONCE = 4  # segments that a rank encodes before it asks where they go


class Packer:
    """Creating one makes the file `path`. Messages name the `target`. All methods are collective."""

    def __init__(self, ranks: Ranks, path: Path, target: Path, heed: Callable[[], None]) -> None:
        self.ranks, self._path, self._target, self._heed = ranks, path, target, heed
        self._written: list[tuple[int, int, int]] = []  # by this rank: offset, size and checksum
        with ranks.together(), opening(target, "write"):
            if ranks.rank == 0:
                path.write_bytes(b"")

    def pack(
        self, segments: Iterable[Segment], encode: Callable[[Segment], bytes], place: Callable[[Segment, int], int]
    ) -> None:
        """`place` is called on rank 0 alone, in the order of the segments. It turns a size into an offset."""
        ranks, segments = self.ranks, iter(segments)
        while turn := list(itertools.islice(segments, _AT_ONCE * ranks.size)):
            with ranks.together(naming=True), opening(self._target, "write"):
                self._heed()
                packed = [encode(segment) for segment in turn[ranks.rank :: ranks.size]]
            sizes = ranks.collect_at_root(list(map(len, packed)))
            offsets = ranks.share(
                [place(each, sizes[n % ranks.size][n // ranks.size]) for n, each in enumerate(turn) if sizes]
            )
            with (
                ranks.together(naming=True),
                opening(self._target, "write"),
                disk.writing(self._path, ranks.size > 1) as put,
            ):
                for offset, data in zip(offsets[ranks.rank :: ranks.size], packed, strict=True):
                    put(offset, data)
                    self._written.append((offset, len(data), zlib.crc32(data)))
            packed.clear()

    def close(self, draft: Callable[[], Draft]) -> None:
        """Add the rest of the file, which rank 0 drafts, and check all of it."""
        ranks = self.ranks
        with ranks.together(), opening(self._target, "write"):
            if ranks.rank == 0:
                draft().save(self._path, ranks.size > 1)
        settle(ranks, self._path, self._target)
        with ranks.together(naming=True), opening(self._target, "write"), disk.reading_back(self._path) as get:
            if any(zlib.crc32(get(offset, size)) != checksum for offset, size, checksum in self._written):
                raise disk.lost()


def one_after_another(start: int) -> Callable[[object, int], int]:
    """A `place` that leaves no gaps."""

    def place(segment: object, size: int) -> int:
        nonlocal start
        start += size
        return start - size

    return place
