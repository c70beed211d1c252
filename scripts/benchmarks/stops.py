"""Volumes of 1024 cubed from file to file within 1 GiB a rank, stopped by a signal once in each phase.

It needs about 5 GB of disk, and a quarter of an hour on two cores.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile
import zarr

from toolkit import stored
from toolkit.common import table
from toolkit.processes import ENVIRONMENT, MPIEXEC, measured, rank_pids
from toolkit.stored import LAYOUTS

STOPPED = 75
_INTO_A_PHASE = 1.5  # seconds


def run(command: list[object], has_reached: Callable[[], bool] | None, peak: Path) -> tuple[float, int]:
    """The seconds, and the peak resident bytes of any process. It is stopped soon after it `has_reached` a phase."""
    began = time.monotonic()
    environment = ENVIRONMENT | {"OMP_NUM_THREADS": "1"}
    process = subprocess.Popen(measured(command, peak), env=environment, stdin=subprocess.DEVNULL)
    if has_reached:
        while not has_reached() and process.poll() is None:
            time.sleep(0.05)
        time.sleep(_INTO_A_PHASE)
        for pid in rank_pids(process.pid)[-1:]:
            os.kill(pid, signal.SIGUSR1)
    if process.wait() != (STOPPED if has_reached else 0):
        sys.exit(f"{command} ended with {process.returncode}")
    return time.monotonic() - began, int(peak.read_text())


def error_left(target: Path, shape: tuple[int, ...]) -> float:
    """In the worst of some planes, in units of the noise."""
    errors = []
    for number in np.linspace(0, shape[0] - 1, 9).astype(int).tolist():
        plane = zarr.open(target)[number] if target.suffix else tifffile.imread(target / f"{number:05}.tif")
        errors.append(np.sqrt(np.mean((plane - stored.truth(shape, range(number, number + 1))) ** 2)))
    return max(errors) / stored.SIGMA


def measure(name: str, side: int, ranks: int, folder: Path) -> list[object]:
    layout = LAYOUTS[name]
    shape = (side,) * 3
    source = stored.store(folder, layout, shape)
    (folder / "run").mkdir()
    target = folder / "run" / f"out{layout.ending}"
    hidden = target.with_name(f".{target.name}.partial")
    launcher = [MPIEXEC, "-n", ranks] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "tvstokes_mpi", "denoise", source, target, "--volume", "--quiet"]
    command += ["--memory", "1G", "--checkpoint", folder / "state", "--resume"]

    def has_solved_a_tile() -> bool:
        return any(b'"unit"' in journal.read_bytes() for journal in hidden.glob("journal-*"))

    phases = (hidden / "owner").exists, has_solved_a_tile, (hidden / "solved").exists, None
    with stored.peak_disk(target.parent, every=2) as disk:
        seconds, peaks = zip(*(run(command, each, folder / "peak") for each in phases), strict=True)
    times = " + ".join(f"{each:.0f}" for each in seconds)
    return [
        name,
        times,
        max(peaks) >> 20,
        f"{max(disk) / stored.disk_bytes(target):.2f}",
        f"{error_left(target, shape):.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1024)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--layouts", nargs="+", default=["Zarr in cubes of 64", "deflated slices"])
    parser.add_argument("--folder", type=Path, help="for the files; default: the temporary one")
    arguments = parser.parse_args()
    rows = []
    for name in arguments.layouts:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            rows.append(measure(name, arguments.side, arguments.ranks, Path(folder)))
    times = "seconds to the stop in the survey, in the solve, in the encoding, and to the end"
    print(table(["layout", times, "peak MiB a rank", "peak disk / output", "error left, in sigma"], rows))


if __name__ == "__main__":
    main()
