"""What a run asks of the place where its results go."""

from collections.abc import Iterable
from typing import Protocol

from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Reader


class Sink(Protocol):
    """A file's stage, or the caller's arrays. Both methods return the digest of what they wrote, or 0 for arrays."""

    def write(self, team: Ranks, name: str, plane: int, block: Box, read: Reader) -> int:
        """Collective over the `team`: write this rank's block of a plane of "denoised" or "tau"."""

    def write_tile(self, box: Box, planes: Iterable[tuple[int, Reader]]) -> int:
        """On one rank: write the same box of some planes, each given with its number."""
