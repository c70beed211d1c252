"""Handing out numbered tasks to whichever rank is free, so that a slow task holds up no other."""

from collections.abc import Callable, Iterator
from typing import Any


class Dealer:
    """For one process. Each rank gets one task, and more until there are none or `enough` holds on any rank."""

    def __init__(self, count: int, enough: Callable[[], bool]) -> None:
        self._count, self._enough = count, enough
        self.dealt = 1  # as far as this rank knows

    def __iter__(self) -> Iterator[int]:
        number: int | None = 0
        while number is not None:
            yield number
            number = self._next()

    def _next(self) -> int | None:
        if self._enough():
            self._count = 0
        if self.dealt >= self._count:
            return None
        self.dealt += 1
        return self.dealt - 1

    def poll(self, nearly_done: bool) -> None:
        """To be called often during a task."""

    def close(self) -> None:
        """Collective: take no more tasks, and let no other rank have more."""


class MpiDealer(Dealer):
    """Rank 0 deals between the sweeps of its own tasks. The others ask ahead, so that they need not wait for that."""

    def __init__(self, comm: Any, count: int, enough: Callable[[], bool]) -> None:
        super().__init__(count, enough)
        self._comm, self._rank, self.dealt = comm.Dup(), comm.Get_rank(), comm.Get_size()
        self._working = min(count, self.dealt) - 1  # on rank 0: the others that have not been sent away
        self._is_out, self._asking = self._rank >= count, None

    def __iter__(self) -> Iterator[int]:
        number = None if self._is_out else self._rank
        while number is not None:
            yield number
            self.poll(nearly_done=True)
            number = self._receive() if self._rank else self._next()

    def poll(self, nearly_done: bool) -> None:
        if self._rank == 0:
            while self._comm.iprobe():
                self._serve()
        elif nearly_done and self._asking is None:
            self._asking = self._comm.isend((self._rank, self._enough()), 0)

    def _serve(self) -> None:
        rank, enough = self._comm.recv()
        self._count *= not enough
        self._comm.send(number := self._next(), rank)
        self._working -= number is None

    def _receive(self) -> int | None:
        assert self._asking is not None
        self._asking.wait()
        number, self._asking = self._comm.recv(source=0), None
        self._is_out = number is None
        return number

    def close(self) -> None:
        self._enough = lambda: True
        while self._rank == 0 and self._working:
            self._serve()
        while self._rank and not self._is_out:
            self.poll(nearly_done=True)
            self._receive()
        self._comm.Free()
