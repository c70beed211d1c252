"""Count each rank's messages and bytes on real runs, hold the model against them, and fit latency and bandwidth."""

import argparse
import json
import math
import timeit

import numpy as np

from toolkit.common import denoise_photograph, table
from toolkit.processes import launch
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Partition
from tvstokes_mpi.planning import scaling
from tvstokes_mpi.planning.layout import arrange

GRIDS = ((2, 1), (1, 2), (2, 2), (8, 1), (3, 3), (2, 6), (4, 4), (16, 1))


def count(grid: tuple[int, int], side: int) -> None:
    """Collective: print the busiest rank's traffic."""
    from mpi4py import MPI

    from tvstokes_mpi.parallel.mpi import MpiRanks

    sent = scaling.Traffic()

    class Counting(MpiRanks):
        def _reduce(self, values, operation):
            sent.reduce(self.size, 1, values.nbytes)
            return super()._reduce(values, operation)

        def join(self, values, lengths):
            sent.join(self.size, 1, values[0].nbytes * sum(lengths))
            return super().join(values, lengths)

        def begin_shift(self, outgoing, incoming, step):
            if 0 <= self.rank + step < self.size:
                sent.send(1, outgoing.nbytes)
            return super().begin_shift(outgoing, incoming, step)

        def all_to_all(self, outgoing, sizes, received):
            others = np.delete(sizes, self.rank)
            sent.send(int(np.count_nonzero(others)), int(others.sum()) * outgoing.itemsize)
            return super().all_to_all(outgoing, sizes, received)

    ranks = Counting(MPI.COMM_WORLD)
    report = denoise_photograph(ranks, Partition.even((side, side), grid))
    busiest = ranks.max(np.array([sent.messages, sent.volume], float)).tolist()
    if ranks.rank == 0:
        print(json.dumps([*busiest, [step["iterations"] for step in report["steps"].values()]]))


def time_messages() -> None:
    """Collective, on two ranks: print the seconds per message and per byte that fit exchanges of many sizes."""
    from mpi4py import MPI

    from tvstokes_mpi.parallel.communicator import ranks_of

    ranks, sizes, times = ranks_of(MPI.COMM_WORLD), 4 ** np.arange(2, 12), []
    for size in sizes:
        buffers = np.ones((2, size), np.uint8)

        def there_and_back(buffers: np.ndarray = buffers) -> None:
            ranks.shift(*buffers, 1)
            ranks.shift(*buffers, -1)

        times.append(min(timeit.repeat(there_and_back, number=20, repeat=5)) / 40)
    per_byte, latency = np.polyfit(sizes, times, 1, w=1 / np.array(times))
    if ranks.rank == 0:
        print(json.dumps([latency, per_byte]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=2048)
    parser.add_argument("--most-ranks", type=int, default=16)
    parser.add_argument("--worker", nargs="*", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    side = arguments.side
    if arguments.worker is not None:
        count(tuple(arguments.worker), side) if arguments.worker else time_messages()
        return

    rows = []
    for grid in (grid for grid in GRIDS if math.prod(grid) <= arguments.most_ranks):
        messages, volume, iterations = json.loads(launch(math.prod(grid), __file__, "--side", side, "--worker", *grid))
        layout = arrange((side, side), 1, math.prod(grid), Options(grid=grid))
        model = scaling.traffic(layout, iterations)
        megabytes = (f"{each / 1e6:.1f}" for each in (volume, model.volume))
        rows.append(["{}x{}".format(*grid), layout.options.projection, int(messages), int(model.messages), *megabytes])
    print(table(["grid", "projection", "messages, counted", "model", "MB, counted", "model"], rows))
    latency, per_byte = json.loads(launch(2, __file__, "--worker"))
    print(f"Between two ranks here: {latency * 1e6:.0f} µs a message, and {1e-9 / per_byte:.1f} GB/s.")


if __name__ == "__main__":
    main()
