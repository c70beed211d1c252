"""The processes that work together, and how they fail together."""

import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from tvstokes_mpi.errors import Checkpointed, InputError
from tvstokes_mpi.parallel.dealer import Dealer, Draw
from tvstokes_mpi.workspace import Array

T = TypeVar("T")


class Transfer:
    """Messages that are on their way."""

    def poll(self) -> None:
        """Let them move. Most MPI libraries move nothing between calls."""

    def finish(self) -> None:
        """Wait for them."""


class Ranks:
    """One process on its own, which needs no MPI. `MpiRanks` is the same for several.

    Every method is collective. Arrays must be contiguous.
    """

    rank = 0
    size = 1

    def sum(self, values: Array) -> Array:
        """Replace `values` by their sum over the ranks, and return them."""
        return values

    def sum_before(self, values: Array) -> Array:
        """The sum of `values` over the lower ranks."""
        return np.zeros_like(values)

    def max(self, values: Array) -> Array:
        """Replace `values` by their maximum over the ranks, and return them."""
        return values

    def join(self, values: Array, lengths: list[int]) -> Array:
        """Every rank's `values`, which have these `lengths`, one after the other. They need not be contiguous."""
        return values

    def share(self, value: T, root: int = 0) -> T:
        """The root's `value`."""
        return value

    def collect(self, value: T) -> list[T]:
        """Every rank's `value`, on every rank."""
        return [value]

    def collect_on_node(self, value: T) -> list[T]:
        """The `value` of every rank that shares this one's memory."""
        return [value]

    def collect_at_root(self, value: T) -> list[T]:
        """Every rank's `value` on rank 0, and nothing on the others."""
        return [value]

    def combine_at_root(self, value: T, combine: Callable[[T, T], T]) -> T | None:
        """Combine all ranks' values in their order, along a tree. Rank 0 gets the result, and the others None."""
        return value

    def shift(self, outgoing: Array, incoming: Array, step: int) -> None:
        """Send to the rank `step` higher and receive from the one `step` lower, where those exist."""
        self.begin_shift(outgoing, incoming, step).finish()

    def begin_shift(self, outgoing: Array, incoming: Array, step: int) -> Transfer:
        """The same, while this rank goes on. The arrays must be left alone until it is finished."""
        return Transfer()

    def add_overlaps(self, values: Array, spans: list[range]) -> Array:
        """`values` has the rows `spans[rank]`. Return it with the other ranks' same rows added. Spans ascend."""
        own = spans[self.rank]
        sums = values.copy()

        def shared(rank: int) -> slice:
            other = spans[rank] if 0 <= rank < self.size else range(0)
            return slice(max(other.start - own.start, 0), max(other.stop - own.start, 0))

        for distance in range(1, self.size):
            if all(near.stop <= far.start for near, far in zip(spans, spans[distance:], strict=False)):
                break
            for step in (distance, -distance):
                incoming = np.empty(values[shared(self.rank - step)].shape, values.dtype)
                self.shift(np.ascontiguousarray(values[shared(self.rank + step)]), incoming, step)
                sums[shared(self.rank - step)] += incoming
        return sums

    def all_to_all(self, outgoing: Array, sent: list[int], received: list[int]) -> Array:
        """Deal out a flat array in pieces of the sizes `sent`, and return the pieces dealt to this rank."""
        return outgoing

    def exchange(self, outgoing: list[T]) -> list[T]:
        """Give each rank its entry of `outgoing`, and return what each has for this one."""
        return outgoing

    def barrier(self) -> None:
        """Wait for every rank."""

    def dealer(self, draw: Draw, receive: Callable[[T], None], is_enough: Callable[[], bool]) -> Dealer[T]:
        """Begin a round of handing out tasks."""
        return Dealer(draw, receive, is_enough)

    @contextmanager
    def cartesian(self, grid: tuple[int, int]) -> Iterator[tuple["Ranks", "Ranks"]]:
        """Arrange the ranks on a grid, and give those in this rank's column and those in its row."""
        yield self, self

    def lasting_cartesian(self, grid: tuple[int, int]) -> tuple["Ranks", "Ranks"]:
        """Return what `cartesian` gives. It is made once for each grid, and freed with the communicator."""
        return self, self

    @contextmanager
    def grouped(self, key: int) -> Iterator["Ranks"]:
        """Give the ranks that pass the same `key`, in their order."""
        yield self

    @contextmanager
    def aborting(self) -> Iterator[None]:
        """End every rank if this one meets an exception that the others may not have met."""
        yield

    @contextmanager
    def together(self, naming: bool = False) -> Iterator[None]:
        """Raise on every rank the first refusal or stop that any meets in this block, which must not communicate.

        With `naming`, a refusal that not all ranks met says where it was.
        """
        if self.size == 1:
            yield
            return
        failure: Exception | None = None
        try:
            yield
        except (InputError, Checkpointed) as error:
            failure = error
        lowest = self.size - int(self.max(np.array([self.size - self.rank if failure else 0]))[0])
        if lowest < self.size:
            if naming and self.max(np.array([int(failure is None)]))[0] and isinstance(failure, InputError):
                failure = InputError(f"{failure} (rank {self.rank}, on node {socket.gethostname()})")
            is_stop, message = self.share((isinstance(failure, Checkpointed), str(failure)), lowest)
            kind = Checkpointed if is_stop else InputError
            if failure and lowest == self.rank:
                raise failure
            raise kind(message)
