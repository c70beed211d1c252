"""Which units of work are finished, and what they add up to."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from tvstokes_mpi.io.writing.verification import Digests
from tvstokes_mpi.model.record import PlaneRecord, Tally
from tvstokes_mpi.planning.seams import SeamSample
from tvstokes_mpi.planning.work import Work
from tvstokes_mpi.system.spool import Spool


@dataclass(frozen=True)
class Finished:
    """A unit of work that is solved and written. Its lists have an entry for each component: one, or three colours.

    A whole piece has `records`. A tile has only `tallies`, since its noise and parameters are those of its piece.
    """

    unit: int
    digests: Digests
    records: list[PlaneRecord] = field(default_factory=list)
    tallies: list[Tally] = field(default_factory=list)
    seams: list[SeamSample] = field(default_factory=list)


class Ledger:
    """Which units are finished, and running totals for each piece. Only rank 0 keeps one up to date.

    `on_entry` is called with each unit that is added.
    """

    def __init__(self, work: Work, on_entry: Callable[[Finished], None] | None = None) -> None:
        self.work = work
        self._on_entry = on_entry
        self._bits = bytearray(math.ceil(work.count / 8))
        self.count = 0
        self.values = 0
        self.digests = Digests()
        self._records: Spool[list[PlaneRecord]] = Spool()
        self._positions: dict[int, int] = {}  # of each piece's records in that spool
        self.tallies: dict[int, list[Tally]] = {}  # by piece, summed over its tiles
        self.seams: list[SeamSample] = []

    def __contains__(self, unit: int) -> bool:
        return bool(self._bits[unit // 8] & (1 << unit % 8))

    def unfinished(self) -> Iterator[int]:
        return (unit for unit in range(self.work.count) if unit not in self)

    @property
    def is_complete(self) -> bool:
        return self.count == self.work.count and self.values == self.work.values

    def records_of(self, piece: int) -> list[PlaneRecord]:
        """Return those of a piece that was solved whole."""
        return self._records.at(self._positions[piece])

    def add(self, finished: Finished) -> None:
        unit = finished.unit
        if unit in self:
            raise RuntimeError(f"unit {unit} of the work was finished twice")
        self._bits[unit // 8] |= 1 << unit % 8
        self.count += 1
        self.values += self.work.place(unit).values
        self.digests += finished.digests
        self.seams += finished.seams

        piece = self.work.piece_of(unit)
        if finished.records:
            self._positions[piece] = self._records.append(finished.records)
        elif piece in self.tallies:
            self.tallies[piece] = [a + b for a, b in zip(self.tallies[piece], finished.tallies, strict=True)]
        else:
            self.tallies[piece] = finished.tallies
        if self._on_entry:
            self._on_entry(finished)
