"""The input of a whole solve, where its chunks hold several planes or reach into several ranks' blocks.

Each cell is decoded by one rank, which keeps it while its planes are being solved, and sends each rank its part.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.io.image.cells import Cells
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.parallel.geometry import Place
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.system.threads import Threads
from tvstokes_mpi.workspace import Array


@dataclass(frozen=True)
class _Request:
    cell: int
    place: Place


class Feeder:
    """This base class leaves each rank to read its own pixels from the file."""

    def __init__(self, stack: Stack) -> None:
        self._stack = stack

    def group_of(self, plane: int) -> int:
        """Planes of one group are best fetched together, or one after the other."""
        return 0

    def fetch(self, place: Place | None) -> Stack:
        """Collective over all ranks: a stack from which this rank can read a place, if it wants one."""
        return self._stack

    def close(self) -> None:
        """Free its memory."""


class CellFeeder(Feeder):
    """Has each cell decoded by one rank, which sends the others their parts."""

    def __init__(self, stack: Stack, cells: Cells, ranks: Ranks, threads: Threads) -> None:
        super().__init__(stack)
        self._cells = cells
        self._ranks = ranks
        self._threads = threads
        self._held: dict[int, Array] = {}  # by cell

    def group_of(self, plane: int) -> int:
        return self._cells.groups.group_of(plane)

    def fetch(self, place: Place | None) -> Stack:
        ranks = self._ranks
        requests: list[list[_Request]] = [[] for _ in range(ranks.size)]
        if place:
            for cell, box in self._cells.touched_by(place):
                requests[cell % ranks.size].append(_Request(cell, Place(place.planes, box)))
        received = ranks.exchange(requests)
        with ranks.together():
            self._hold({request.cell for request in itertools.chain.from_iterable(received)})
        answers = ranks.exchange([self._answers(each) for each in received])
        if place is None:
            return self._stack

        values = np.empty((len(place.planes), *place.box.shape), self._stack.dtype)
        for asked, parts in zip(requests, answers, strict=True):
            for request, part in zip(asked, parts, strict=True):
                values[:, *request.place.box.within(place.box)] = part
        return self._stack.loaded(place, values)

    def _hold(self, cells: set[int]) -> None:
        """Decode these cells, and drop all others from the cache."""
        self._held = {cell: values for cell, values in self._held.items() if cell in cells}
        new = sorted(cells - set(self._held))
        values = self._threads.map(lambda cell: self._stack.read_place(self._cells.place_of(cell)), new)
        self._held.update(zip(new, values, strict=True))

    def _answers(self, requests: list[_Request]) -> list[Array]:
        """Return the values that one rank has requested. Its requests are all for the same planes."""
        if not requests:
            return []
        held_planes = self._cells.groups.planes_of(self._cells.group_of(requests[0].cell))
        planes = np.searchsorted(held_planes, requests[0].place.planes)
        answers = []
        for request in requests:
            rows, columns = request.place.box.within(self._cells.box_of(request.cell))
            answers.append(self._held[request.cell][planes, rows, columns])
        return answers

    def close(self) -> None:
        self._held = {}
