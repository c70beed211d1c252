"""What a link between two nodes costs, with the halo hidden behind the sweep and without, beside the model.

Start it on two nodes, with a rank on each. docs/performance.md shows how, with a slowed link.
"""

import argparse
import timeit
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from toolkit.common import best_times, denoise_photograph, table
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.parallel.communicator import ranks_of
from tvstokes_mpi.parallel.geometry import Partition
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning import scaling
from tvstokes_mpi.planning.layout import arrange
from tvstokes_mpi.solvers import strips


def seconds_per_swap(ranks: Ranks, size: int) -> float:
    """Both ways at once, as halos go."""
    outgoing, incoming, step = np.ones(size, np.uint8), np.empty(size, np.uint8), 1 - 2 * ranks.rank

    def swap() -> None:
        ways = [(outgoing, incoming[:0], step), (outgoing[:0], incoming, -step)]
        for transfer in [ranks.begin_shift(*way) for way in ways]:
            transfer.finish()

    return float(np.median(timeit.repeat(swap, number=1, repeat=9)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--block", type=int, nargs=2, default=(400, 16384), help="the rows and columns of each rank")
    block, ranks = tuple(parser.parse_args().block), ranks_of(launcher.world())
    if ranks.size != 2:
        parser.error("it needs two ranks")
    layout, reports = arrange((2 * block[0], block[1]), 1, 2, Options(grid=(2, 1))), []

    def joined(hidden: bool) -> float:
        with patch.object(strips, "hides_halo", strips.hides_halo if hidden else lambda *_: False):
            reports.append(denoise_photograph(ranks, layout.partition))
        return reports[-1]["seconds"]

    def apart() -> float:
        """Each rank on an image of its block's size, which the model is scaled to."""
        ranks.barrier()
        report = denoise_photograph(Ranks(), Partition.even(block, (1, 1)))
        model = scaling.seconds(arrange(block, 1, 1, Options()), scaling.Hardware(), iterations(report))
        return max(ranks.collect(report["seconds"] / model))

    def iterations(report: dict) -> tuple[int, ...]:
        return tuple(step["iterations"] for step in report["steps"].values())

    pace, waiting, hidden = best_times([apart, lambda: joined(False), lambda: joined(True)], 4)
    latency, per_byte = seconds_per_swap(ranks, 8), seconds_per_swap(ranks, 1 << 22) / (1 << 22)
    hardware, predicted = replace(scaling.Hardware(), latency=latency / pace, per_byte=per_byte / pace), []
    for hides in (False, True):
        with patch.object(scaling, "hides_halo", lambda *_, hides=hides: hides):
            predicted.append(pace * scaling.seconds(layout, hardware, iterations(reports[-1])))
    if ranks.rank == 0:
        times = (f"{seconds:.2f}" for seconds in (waiting, predicted[0], hidden, predicted[1], waiting / hidden))
        header = ["link, MB/s", "seconds, waiting for the halo", "model", "with the halo hidden", "model", "gain"]
        print(table(header, [[f"{1e-6 / per_byte:.0f}", *times]]))


if __name__ == "__main__":
    main()
