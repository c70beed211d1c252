"""`Ranks` over an MPI communicator. Importing this module starts MPI."""

import functools
import math
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from tvstokes_mpi.errors import Checkpointed, InputError
from tvstokes_mpi.parallel.dealer import Dealer, Draw, MpiDealer
from tvstokes_mpi.parallel.ranks import Ranks, Transfer
from tvstokes_mpi.workspace import Array

T = TypeVar("T")

TRANSFER_LIMIT = 1 << 30  # bytes; several MPI libraries fail on a single transfer of 2 GiB


def _pieces(values: Array, count: int) -> list[Array]:
    flat = values.reshape(-1)
    size = math.ceil(values.size / count)
    return [flat[n * size : (n + 1) * size] for n in range(count)]


def _piece_count(values: Array) -> int:
    return max(-(-values.nbytes // TRANSFER_LIMIT), 1)


class _Requests(Transfer):
    def __init__(self, requests: list[MPI.Request]) -> None:
        self._requests = requests

    def poll(self) -> None:
        MPI.Request.Testall(self._requests)

    def finish(self) -> None:
        MPI.Request.Waitall(self._requests)


@dataclass
class _Grids:
    """The Cartesian communicators that are kept as an attribute of the one that they were made from."""

    along: dict[tuple[int, int], tuple[Ranks, Ranks]] = field(default_factory=dict)
    cleanup: ExitStack = field(default_factory=ExitStack)


@functools.cache
def _key_of_grids() -> int:
    def free(comm: Any, key: int, grids: _Grids) -> None:
        grids.cleanup.close()

    return int(MPI.Comm.Create_keyval(delete_fn=free))


class MpiRanks(Ranks):
    """The ranks of a communicator. See `Ranks` for what each method does."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.rank = comm.Get_rank()
        self.size = comm.Get_size()

    def sum(self, values: Array) -> Array:
        return self._reduce(values, MPI.SUM)

    def max(self, values: Array) -> Array:
        return self._reduce(values, MPI.MAX)

    def _reduce(self, values: Array, operation: MPI.Op) -> Array:
        for piece in _pieces(values, _piece_count(values)):
            self.comm.Allreduce(MPI.IN_PLACE, piece, operation)
        return values

    def sum_before(self, values: Array) -> Array:
        result = np.zeros_like(values)
        self.comm.Exscan(values, result)
        return result if self.rank else np.zeros_like(values)  # MPI leaves rank 0's undefined

    def join(self, values: Array, lengths: list[int]) -> Array:
        whole = np.empty((sum(lengths), *values.shape[1:]), values.dtype)
        self.comm.Allgatherv(np.ascontiguousarray(values), [whole, [n * whole[0].size for n in lengths]])
        return whole

    def share(self, value: T, root: int = 0) -> T:
        return self.comm.bcast(value, root)

    def collect(self, value: T) -> list[T]:
        return self.comm.allgather(value)

    def collect_on_node(self, value: T) -> list[T]:
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        values = node.allgather(value)
        node.Free()
        return values

    def collect_at_root(self, value: T) -> list[T]:
        return self.comm.gather(value) or []

    def combine_at_root(self, value: T, combine: Callable[[T, T], T]) -> T | None:
        return self.comm.reduce(value, combine)

    def begin_shift(self, outgoing: Array, incoming: Array, step: int) -> Transfer:
        target, source = (n if 0 <= n < self.size else MPI.PROC_NULL for n in (self.rank + step, self.rank - step))
        requests = [self.comm.Irecv(piece, source) for piece in _pieces(incoming, _piece_count(incoming))]
        return _Requests(
            requests + [self.comm.Isend(piece, target) for piece in _pieces(outgoing, _piece_count(outgoing))]
        )

    def all_to_all(self, outgoing: Array, sent: list[int], received: list[int]) -> Array:
        incoming = np.empty(sum(received), outgoing.dtype)
        self.comm.Alltoallv([outgoing, sent], [incoming, received])
        return incoming

    def exchange(self, outgoing: list[T]) -> list[T]:
        own = outgoing[self.rank]  # which need not be copied
        incoming: list[T] = self.comm.alltoall([None if n == self.rank else each for n, each in enumerate(outgoing)])
        incoming[self.rank] = own
        return incoming

    def barrier(self) -> None:
        self.comm.Barrier()

    def dealer(self, draw: Draw, receive: Callable[[T], None], is_enough: Callable[[], bool]) -> Dealer[T]:
        return MpiDealer(self.comm, draw, receive, is_enough)

    @contextmanager
    def cartesian(self, grid: tuple[int, int]) -> Iterator[tuple[Ranks, Ranks]]:
        cart = self.comm.Create_cart(grid, periods=(False, False), reorder=False)
        column, row = cart.Sub((True, False)), cart.Sub((False, True))
        try:
            yield type(self)(column) if grid[0] > 1 else Ranks(), type(self)(row) if grid[1] > 1 else Ranks()
        finally:
            for comm in (row, column, cart):
                comm.Free()

    def lasting_cartesian(self, grid: tuple[int, int]) -> tuple[Ranks, Ranks]:
        key = _key_of_grids()
        if self.comm.Get_attr(key) is None:
            self.comm.Set_attr(key, _Grids())
        grids: _Grids = self.comm.Get_attr(key)
        if grid not in grids.along:
            grids.along[grid] = grids.cleanup.enter_context(self.cartesian(grid))
        return grids.along[grid]

    @contextmanager
    def grouped(self, key: int) -> Iterator[Ranks]:
        group = self.comm.Split(key, self.rank)
        yield type(self)(group) if group.Get_size() > 1 else Ranks()
        group.Free()

    @contextmanager
    def aborting(self) -> Iterator[None]:
        try:
            yield
        except (InputError, Checkpointed):
            raise
        except BaseException as error:
            if not isinstance(error, KeyboardInterrupt):
                sys.stderr.write(f"tvstokes: rank {self.rank} failed:\n{traceback.format_exc()}")
            sys.stderr.flush()
            time.sleep(0.2)  # launchers drop what they have not forwarded when the job is aborted
            self.comm.Abort(1)
