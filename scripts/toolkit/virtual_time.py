"""What many ranks on a few cores would take with a core each and a free network. Importing this starts no MPI.

Each rank has a clock that counts its processor time outside MPI. At every message, the receiver's clock is set to the
sender's if that is later. Waiting for a disk is not counted, nor is waiting for rank 0 to deal out a tile.
"""

import pickle
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

_TREE = 1  # the tag of a reduction's messages


@dataclass
class Clock:
    """A rank's virtual time, and the calls and bytes that it has given to MPI or taken from it."""

    offset: float = 0.0
    calls: int = 0
    volume: int = 0

    def now(self) -> float:
        return time.process_time() + self.offset

    @contextmanager
    def stopped(self) -> Iterator[np.ndarray]:
        """Give the time in an array. The clock goes on from what that then holds."""
        reading = np.array([self.now()])
        yield reading
        self.offset += reading[0] - self.now()

    def count(self, volume: int) -> None:
        self.calls += 1
        self.volume += volume


class _Untimed:
    """An object of MPI's whose methods take no time, nor do those of the requests and communicators that they give."""

    def __init__(self, inner: Any, clock: Clock) -> None:
        self._inner = inner
        self._clock = clock

    def __getattr__(self, name: str) -> Any:
        def call(*arguments: Any, **keywords: Any) -> Any:
            with self._clock.stopped():
                result = getattr(self._inner, name)(*arguments, **keywords)
            if name in ("send", "isend", "recv"):
                self._clock.count(len(pickle.dumps(result if name == "recv" else arguments[0])))
            return _Untimed(result, self._clock) if name in ("Dup", "isend") else result

        return call


def install(clock: Clock) -> None:
    """Make the runs of this process keep the clock. MPI must have started."""
    from mpi4py import MPI

    from tvstokes_mpi.parallel import mpi, mpi_file
    from tvstokes_mpi.parallel.dealer import MpiDealer
    from tvstokes_mpi.parallel.ranks import Transfer

    @contextmanager
    def among(comm: Any, volume: int = 0) -> Iterator[None]:
        """For a call from which no rank returns before all have made it."""
        clock.count(volume)
        with clock.stopped() as reading:
            comm.Allreduce(MPI.IN_PLACE, reading, MPI.MAX)
            yield

    class Shift(Transfer):
        def __init__(self, data: Transfer, times: Transfer, sent_at: np.ndarray) -> None:
            self._transfers = data, times
            self._sent_at = sent_at

        def poll(self) -> None:
            with clock.stopped():
                self._transfers[0].poll()

        def finish(self) -> None:
            with clock.stopped() as reading:
                for transfer in self._transfers:
                    transfer.finish()
                np.maximum(reading, self._sent_at, out=reading)

    class ClockedRanks(mpi.MpiRanks):
        """Objects are pickled outside MPI, as that is work which a rank would have to do."""

        def _reduce(self, values, operation):
            with among(self.comm, values.nbytes):
                return super()._reduce(values, operation)

        def sum_before(self, values):
            with among(self.comm, values.nbytes):
                return super().sum_before(values)

        def join(self, values, lengths):
            with among(self.comm, values[0].nbytes * sum(lengths)):
                return super().join(values, lengths)

        def all_to_all(self, outgoing, sent, received):
            with among(self.comm, outgoing.nbytes):
                return super().all_to_all(outgoing, sent, received)

        def barrier(self):
            with among(self.comm):
                pass

        def share(self, value, root=0):
            data = pickle.dumps(value) if self.rank == root else None
            with clock.stopped() as reading:
                sent_at, data = self.comm.bcast((reading[0], data), root)
                np.maximum(reading, sent_at, out=reading)
            clock.count(len(data))
            return pickle.loads(data)

        def collect_at_root(self, value):
            data = pickle.dumps(value)
            with clock.stopped() as reading:
                received = self.comm.gather((reading[0], data)) or []
                reading[0] = max([reading[0], *(sent_at for sent_at, _ in received)])
            clock.count(sum(len(each) for _, each in received) or len(data))
            return [pickle.loads(each) for _, each in received]

        def combine_at_root(self, value, combine):
            """Along the binomial tree that mpi4py uses."""
            distance = 1
            while distance < self.size:
                if self.rank & distance:
                    data = pickle.dumps(value)
                    clock.count(len(data))
                    with clock.stopped() as reading:
                        self.comm.send((reading[0], data), self.rank - distance, _TREE)
                    return None
                if self.rank + distance < self.size:
                    with clock.stopped() as reading:
                        sent_at, data = self.comm.recv(source=self.rank + distance, tag=_TREE)
                        np.maximum(reading, sent_at, out=reading)
                    clock.count(len(data))
                    value = combine(value, pickle.loads(data))
                distance *= 2
            return value

        def _of_objects(self, method, outgoing):
            with among(self.comm):
                received = method(outgoing)
            clock.volume += sum(map(len, received))
            return list(map(pickle.loads, received))

        def collect(self, value):
            return self._of_objects(self.comm.allgather, pickle.dumps(value))

        def exchange(self, outgoing):
            return self._of_objects(self.comm.alltoall, list(map(pickle.dumps, outgoing)))

        def collect_on_node(self, value):
            with among(self.comm):
                return super().collect_on_node(value)

        def begin_shift(self, outgoing, incoming, step):
            clock.count(outgoing.nbytes if 0 <= self.rank + step < self.size else 0)
            sent_at = np.zeros(1)
            with clock.stopped() as reading:
                times = super().begin_shift(reading.copy(), sent_at, step)
                return Shift(super().begin_shift(outgoing, incoming, step), times, sent_at)

        def dealer(self, draw, receive, is_enough):
            return MpiDealer(_Untimed(self.comm, clock), draw, receive, is_enough)

        def cartesian(self, grid):
            return self._with_communicators(super().cartesian(grid))

        def grouped(self, key):
            return self._with_communicators(super().grouped(key))

        @contextmanager
        def _with_communicators(self, making):
            with among(self.comm):
                made = making.__enter__()
            yield made
            with clock.stopped():
                making.__exit__(None, None, None)

    def open_file(comm: Any, *arguments: Any) -> Any:
        with among(comm):
            file = MPI.File.Open(comm, *arguments)
        return SimpleNamespace(Write_at=file.Write_at, Close=_Untimed(file, clock).Close)

    mpi.MpiRanks = ClockedRanks
    mpi_file.MPI = SimpleNamespace(**vars(MPI) | {"File": SimpleNamespace(Open=open_file)})
