"""The way of a whole solve's planes into the output and the ledger."""

import threading
from bisect import bisect_left
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from tvstokes_mpi.io.disk.digest import digests_by_plane, joined, totals
from tvstokes_mpi.io.image.cells import Cells
from tvstokes_mpi.io.writing.sink import CellSink, Sink
from tvstokes_mpi.parallel.domain import Reader
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.restart.ledger import Finished, Ledger
from tvstokes_mpi.system.threads import Threads
from tvstokes_mpi.workspace import Array


@dataclass(frozen=True)
class CellPart:
    """Solved pixels that are not a whole cell. The `values` are by plane, row and column."""

    cell: int
    place: Place
    values: Array


@dataclass(frozen=True)
class SolvedPiece:
    """What a rank has of a piece that it has solved, or helped to solve."""

    finished: Finished
    unwritten: list[CellPart]


class PlaneResults:
    """Writes results into a sink that takes any box, so that a piece is finished as soon as it is solved."""

    def __init__(self, sink: Sink, ledger: Ledger) -> None:
        self._sink = sink
        self._ledger = ledger
        self._lock = threading.Lock()

    def write(self, team: Ranks, place: Place, readers: Sequence[Reader]) -> tuple[int, list[CellPart]]:
        """Collective over the `team`: take this rank's block of a piece. Returns the digest, and what must wait."""
        shares = []
        for plane, read in zip(place.planes, readers, strict=True):
            shares.append((plane, self.write_plane(team, "denoised", plane, place.box, read)))
        return joined(shares), []

    def write_plane(self, team: Ranks, name: str, plane: int, block: Box, read: Reader) -> int:
        with self._lock:
            return self._sink.write(team, name, plane, block, read)

    def enter(self, units: Sequence[int], finished: Iterable[Finished], unwritten: list[CellPart]) -> None:
        """Collective: record that these `units` are solved.

        Rank 0 passes them as `finished`; each rank passes its `unwritten`.
        """
        for each in finished:
            self._ledger.add(each)

    def flush(self) -> None:
        """Collective: put all that is solved into the output and the ledger."""


@dataclass
class _OpenCell:
    """A cell of which some planes are solved."""

    place: Place
    values: Array
    solved: set[int] = field(default_factory=set)


class CellResults:
    """Writes results into a sink that takes whole cells. Its methods are as those of `PlaneResults`.

    A cell that one rank has solved whole is written by that rank at once. Any other is gathered on one rank, and is
    written when the last of the `units` in its group is solved. Only then are they finished.
    """

    def __init__(
        self, sink: CellSink, cells: Cells, ledger: Ledger, units: Iterable[int], ranks: Ranks, threads: Threads
    ) -> None:
        self.holds_cells = True  # or else there is no memory for that, and each is rewritten for every turn
        self._sink = sink
        self._cells = cells
        self._ledger = ledger
        self._ranks = ranks
        self._threads = threads
        self._unsolved = Counter(map(self._group_of, units))
        self._open: dict[int, _OpenCell] = {}
        self._waiting: list[Finished] = []

    def _group_of(self, unit: int) -> int:
        return self._cells.groups.group_of(self._ledger.work.pieces[unit][0])

    def write(self, team: Ranks, place: Place, readers: Sequence[Reader]) -> tuple[int, list[CellPart]]:
        groups = self._cells.groups
        has_all_planes = list(place.planes) == groups.planes_of(groups.group_of(place.planes[0]))
        unwritten = []

        def take(cell_and_box: tuple[int, Box]) -> int:
            cell, box = cell_and_box
            part = Place(place.planes, box)
            values = np.empty((len(readers), *box.shape), self._sink.dtype)
            read_into(values, readers, box)
            if has_all_planes and box == self._cells.box_of(cell):
                self._sink.write(part, values)
            else:
                unwritten.append(CellPart(cell, part, values))
            return sum(digests_by_plane(part, values))

        with team.together(naming=True):
            shares = self._threads.map(take, list(self._cells.touched_by(place)))
        (digest,) = totals(team, [sum(shares)])
        return digest, unwritten

    def enter(self, units: Sequence[int], finished: Iterable[Finished], unwritten: list[CellPart]) -> None:
        ranks = self._ranks
        by_owner: list[list[CellPart]] = [[] for _ in range(ranks.size)]
        for part in unwritten:
            by_owner[part.cell % ranks.size].append(part)
        for parts in ranks.exchange(by_owner):
            for part in parts:
                self._gather(part)
        self._waiting += finished
        self._unsolved -= Counter(map(self._group_of, units))
        self._finish(but=self._unsolved if self.holds_cells else ())

    def _gather(self, part: CellPart) -> None:
        if part.cell not in self._open:
            place = self._cells.place_of(part.cell)
            self._open[part.cell] = _OpenCell(place, np.empty((len(place.planes), *place.box.shape), part.values.dtype))
        cell = self._open[part.cell]
        planes = [bisect_left(cell.place.planes, plane) for plane in part.place.planes]
        rows, columns = part.place.box.within(cell.place.box)
        cell.values[planes, rows, columns] = part.values
        cell.solved.update(planes)

    def flush(self) -> None:
        self._finish(but=())

    def _finish(self, but: Container[int]) -> None:
        """Write the open cells and enter the units, of all groups but these."""
        due = [cell for cell in self._open if self._cells.group_of(cell) not in but]
        with self._ranks.together(naming=True):
            self._threads.map(self._write_cell, due)
        waiting = self._waiting
        self._waiting = []
        for each in waiting:
            if self._group_of(each.unit) in but:
                self._waiting.append(each)
            else:
                self._ledger.add(each)

    def _write_cell(self, number: int) -> None:
        cell = self._open.pop(number)
        if len(cell.solved) == len(cell.values):
            self._sink.write(cell.place, cell.values)
            return
        solved = sorted(cell.solved)
        self._sink.write(Place([cell.place.planes[n] for n in solved], cell.place.box), cell.values[solved])


def read_into(values: Array, readers: Sequence[Reader], box: Box) -> None:
    """Fill an array, by plane, row and column, with a box from each reader."""
    for plane, read in zip(values, readers, strict=True):
        for tile in box.tiles():
            plane[tile.within(box)] = read(tile)


Results = PlaneResults | CellResults
