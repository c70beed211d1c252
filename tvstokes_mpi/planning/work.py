"""The units of a run's work, by whose numbers it is dealt out and kept."""

import math
from dataclasses import dataclass

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.planning.tiling import Tiling


@dataclass(frozen=True)
class Work:
    """A unit is a whole piece or, with a `tiling`, one tile of a piece. Units are numbered piece by piece."""

    stack: Stack
    pieces: list[tuple[int, ...]]  # the planes of each
    tiling: Tiling | None = None

    @property
    def per_piece(self) -> int:
        return self.tiling.count if self.tiling else 1

    @property
    def count(self) -> int:
        return len(self.pieces) * self.per_piece

    def piece_of(self, unit: int) -> int:
        return unit // self.per_piece

    def place(self, unit: int) -> Place:
        """The part of the result that a unit makes."""
        planes = self.pieces[self.piece_of(unit)]
        if self.tiling is None:
            return Place(planes, Box.of(self.stack.shape))
        return Place.of(planes, self.tiling.core_of(unit % self.per_piece))

    @property
    def values(self) -> int:
        """The number of values in the whole result."""
        return self.stack.axes.count * math.prod(self.stack.shape)

    def in_words(self, values: int, units: int) -> tuple[int, str]:
        """Count some `units` of work, which hold that many `values`, as a user would: in tiles, or in planes."""
        if self.tiling:
            return units, "tiles"
        return values // math.prod(self.stack.shape), "planes"
