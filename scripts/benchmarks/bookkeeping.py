"""What keeping track of tiles costs: memory, the time of a checkpoint, and the time to take a run up again.

One image is solved in 10,000 and in 100,000 real tiles, on two ranks, with a checkpoint every two seconds. Each run is
stopped when nine tenths are finished, and resumed.
"""

import argparse
import json
import math
import resource
import signal
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from toolkit.common import save_noisy_photograph, table
from toolkit.processes import launch
from tvstokes_mpi import Checkpointed, denoise_file
from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.restart.checkpoints import PeriodicCheckpoints
from tvstokes_mpi.restart.kept_work import KeptWork
from tvstokes_mpi.restart.ledger import Finished, Ledger

STOP_AT = 0.9


def timed(owner: type, name: str) -> list[float]:
    """The seconds that each call of a method takes from now on."""
    method: Callable = getattr(owner, name)
    seconds = []

    def measured(*arguments: object) -> None:
        began = time.perf_counter()
        try:
            method(*arguments)
        finally:
            seconds.append(time.perf_counter() - began)

    setattr(owner, name, measured)
    return seconds


def stop_when_nearly_done() -> None:
    add = Ledger.add

    def add_and_count(ledger: Ledger, finished: Finished) -> None:
        add(ledger, finished)
        if ledger.count == int(STOP_AT * ledger.work.count):
            signal.raise_signal(signal.SIGUSR1)

    Ledger.add = add_and_count


def job(folder: Path, tile: int) -> None:
    """Collective: the first call is stopped, and the second goes on. Prints what rank 0 measured."""
    comm = launcher.world()
    checkpoints = timed(PeriodicCheckpoints, "between_units")
    taking_up = timed(KeptWork, "take_on_trust")
    if not (folder / "state").exists():
        stop_when_nearly_done()
    options = {"tile": tile, "checkpoint": folder / "state", "checkpoint_every": 2, "resume": True, "overwrite": True}
    with suppress(Checkpointed):
        denoise_file(folder / "in.h5", folder / "out.h5", comm, **options)
    peaks = comm.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    if comm.rank == 0:
        print(json.dumps({"peaks": peaks, "checkpoints": checkpoints, "taking up": sum(taking_up)}))


def measure(folder: Path, side: int, count: int) -> list[str]:
    tile = math.ceil(side / math.sqrt(count))
    first = json.loads(launch(2, __file__, "--job", folder, tile))
    size = (folder / "state").stat().st_size
    second = json.loads(launch(2, __file__, "--job", folder, tile))
    peaks = map(max, first["peaks"], second["peaks"])
    milliseconds = [1000 * statistics.median(first["checkpoints"]), 1000 * first["checkpoints"][-1]]
    return [
        str(math.ceil(side / tile) ** 2),
        *(f"{each:.0f}" for each in (*peaks, *milliseconds, size / 1024)),
        f"{second['taking up']:.2g}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="at sizes that only show that it works")
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        job(Path(arguments.job[0]), int(arguments.job[1]))
        return
    side, counts = (200, [100]) if arguments.quick else (5072, [10_000, 100_490])
    with tempfile.TemporaryDirectory() as folder:
        save_noisy_photograph(Path(folder, "in.h5"), (side, side))
        rows = [measure(Path(folder), side, count) for count in counts]
    memory = ["peak MiB, rank 0", "rank 1"]
    checkpoint = ["ms for a checkpoint, median", "the last", "its KiB"]
    print(table(["tiles", *memory, *checkpoint, "seconds to take nine tenths over"], rows))


if __name__ == "__main__":
    main()
