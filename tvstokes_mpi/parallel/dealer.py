"""Handing out tasks to whichever rank is free, so that a slow task holds up no other."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

R = TypeVar("R")
Task = list[int]  # the numbers of some units of work
Draw = Callable[[int], Task | None]  # the next task for a rank, if any is left


class Dealer(Generic[R]):
    """One round of dealing, for one process. Iterating over it gives this rank's tasks.

    Each rank gets one task, and more until there are none or `is_enough` holds on any rank. Only on rank 0 are `draw`
    and `receive` called, the latter with every result that any rank hands in.
    """

    def __init__(self, draw: Draw, receive: Callable[[R], None], is_enough: Callable[[], bool]) -> None:
        self._draw_any = draw
        self._receive = receive
        self._is_enough = is_enough
        self._is_over = False

    def __iter__(self) -> Iterator[Task]:
        task = self._draw_any(0)
        while task is not None:
            yield task
            task = self._draw(0)

    def _draw(self, rank: int) -> Task | None:
        if self._is_enough():
            self._is_over = True
        if self._is_over:
            return None
        return self._draw_any(rank)

    def hand_in(self, result: R) -> None:
        """A task is done."""
        self._receive(result)

    def poll(self, nearly_done: bool) -> None:
        """Answer or send requests for tasks. Call this often during a task."""

    def close(self) -> None:
        """Collective: end the round. After this, rank 0 has received every result."""


@dataclass(frozen=True)
class _Request(Generic[R]):
    """A rank's wish for another task, with the results that it has not yet sent."""

    rank: int
    is_enough: bool
    results: list[R]


class MpiDealer(Dealer[R]):
    """Rank 0 deals between the sweeps of its own tasks. The others ask ahead, so that they need not wait for that."""

    def __init__(self, comm: Any, draw: Draw, receive: Callable[[R], None], is_enough: Callable[[], bool]) -> None:
        super().__init__(draw, receive, is_enough)
        self._comm = comm.Dup()
        self._rank = comm.Get_rank()
        firsts: list[Task | None] = []
        if self._rank == 0:
            firsts = list(map(draw, range(comm.Get_size())))
        self._first = self._comm.scatter(firsts)
        self._others_at_work = len(firsts[1:]) - firsts[1:].count(None)
        self._is_sent_away = self._first is None
        self._asking: Any = None  # the request that is on its way
        self._results: list[R] = []

    def __iter__(self) -> Iterator[Task]:
        task = self._first
        while task is not None:
            yield task
            self.poll(nearly_done=True)
            task = self._draw(0) if self._rank == 0 else self._await_answer()

    def hand_in(self, result: R) -> None:
        if self._rank == 0:
            self._receive(result)
        else:
            self._results.append(result)

    def poll(self, nearly_done: bool) -> None:
        if self._rank == 0:
            while self._comm.iprobe():
                self._answer()
        elif nearly_done and self._asking is None:
            request = _Request(self._rank, self._is_over or self._is_enough(), self._results)
            self._asking = self._comm.isend(request, 0)
            self._results = []

    def _answer(self) -> None:
        request: _Request[R] = self._comm.recv()
        if request.is_enough:
            self._is_over = True
        task = self._draw(request.rank)
        self._comm.send(task, request.rank)
        if task is None:
            self._others_at_work -= 1
        for result in request.results:
            self._receive(result)

    def _await_answer(self) -> Task | None:
        self._asking.wait()
        self._asking = None
        task: Task | None = self._comm.recv(source=0)
        self._is_sent_away = task is None
        return task

    def close(self) -> None:
        self._is_over = True
        if self._rank == 0:
            while self._others_at_work:
                self._answer()
        else:
            while not self._is_sent_away:
                self.poll(nearly_done=True)
                self._await_answer()
        for results in self._comm.gather(self._results) or ():
            for result in results:
                self._receive(result)
        self._comm.Free()
