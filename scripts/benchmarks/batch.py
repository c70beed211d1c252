"""Many small files by `tvstokes batch`, against the same pixels as one stack."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from skimage import data

from toolkit.common import best_times, table
from toolkit.processes import ENVIRONMENT, MPIEXEC

SIDE = 256


def write_inputs(folder: Path, count: int) -> None:
    """Parts of a photograph with white noise, in 16 bits."""
    random = np.random.default_rng(0)
    picture = 1000 + 10.0 * data.camera()
    (folder / "in").mkdir()
    with tifffile.TiffWriter(folder / "stack.tif") as stack:
        for number in range(count):
            y, x = random.integers(0, len(picture) - SIDE, 2)
            frame = (picture[y : y + SIDE, x : x + SIDE] + random.normal(0, 200, (SIDE, SIDE))).astype("u2")
            tifffile.imwrite(folder / f"in/{number:05}.tif", frame)
            stack.write(frame, contiguous=True)


def run(folder: Path, ranks: int, workers: int, *words: str, afresh: bool = True, checkout: Path | None = None) -> None:
    if afresh:
        shutil.rmtree(folder / "out", ignore_errors=True)
        (folder / "out").mkdir()
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "tvstokes_mpi", *words, "--workers", str(workers), "--quiet"]
    environment = ENVIRONMENT | ({"PYTHONPATH": str(checkout.resolve())} if checkout else {})
    subprocess.run(command, cwd=folder, env=environment, check=True, stdin=subprocess.DEVNULL)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument(
        "--against", type=Path, help="another release, whose plain batch is timed beside --best instead"
    )
    arguments = parser.parse_args()
    batch = "batch", "in/*.tif", "--into", "out"
    rows = []
    with tempfile.TemporaryDirectory() as name:
        write_inputs(Path(name), arguments.count)
        if arguments.against:
            start = partial(run, Path(name), 1, 1, *batch)
            runs = [partial(start, "--best"), partial(start, checkout=arguments.against)]
            best, other = best_times(runs, arguments.rounds)
            print(f"--best takes {best:.1f} s, and is {other / best:.2f} times as fast as the other's plain batch")
            return
        for title, ranks, workers in (("one core", 1, 1), ("two workers", 1, 2), ("two ranks", 2, 1)):
            start = partial(run, Path(name), ranks, workers)
            runs = [partial(start, "denoise", "stack.tif", "out/stack.tif"), partial(start, *batch)]
            stack, files, again = best_times([*runs, partial(start, *batch, afresh=False)], arguments.rounds)
            rows.append([title, f"{stack:.1f}", f"{files:.1f}", f"{files / stack:.2f}", f"{again:.1f}"])
    header = [
        f"{arguments.count} frames of {SIDE}²",
        "seconds, one stack",
        "as files",
        "ratio",
        "the same command again",
    ]
    print(table(header, rows))


if __name__ == "__main__":
    main()
