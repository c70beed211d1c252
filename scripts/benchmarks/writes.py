"""Show that a parallel write takes time in proportion to its pixels, even where MPI-IO gathers, as on Lustre."""

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from toolkit.common import best_times, save_noisy_photograph, table
from toolkit.processes import launch
from tvstokes_mpi.io.disk import blocks
from tvstokes_mpi.io.disk.files import OpenFile
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.parallel.communicator import ranks_of
from tvstokes_mpi.parallel.geometry import Partition

TALLER = 16


def time_planes(folder: Path, side: int, height: int, width: int) -> None:
    """Collective, on `side` x `side` ranks: print the nanoseconds a pixel for a plane, and for a taller one."""
    ranks = ranks_of(launcher.world())

    def write(shape: tuple[int, int]) -> float:
        path = folder / "plane.h5"
        dataset = Axes(shape, 0, 1), np.dtype("f4")
        draft, offsets = blocks.lay_out({"plane": dataset})
        if ranks.rank == 0:
            with OpenFile.new(path) as file:
                draft.save(file)
        block = Partition.even(shape, (side, side)).block(ranks.rank)
        planes = blocks.PlaneFile(path, path, "plane", *dataset, offsets["plane"])
        ranks.barrier()
        started = time.perf_counter()
        blocks.write_block(ranks, planes, 0, block, lambda box: np.ones(box.shape, "f4"))
        return (time.perf_counter() - started) / (shape[0] * shape[1]) * 1e9

    costs = best_times([lambda: write((height, width)), lambda: write((TALLER * height, width))], 3)
    if ranks.rank == 0:
        print(json.dumps(costs.tolist()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=16384)
    parser.add_argument("--grids", type=int, nargs="+", default=[2, 4], help="ranks along each side")
    parser.add_argument("--rounds", type=int, default=2)
    arguments = parser.parse_args()
    side = arguments.side
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "gathering").write_text("romio_cb_write enable\n")
        (folder / "plain").write_text("")
        source = save_noisy_photograph(folder / "in.h5", (side, side))

        def run(hints: str, grid: str) -> None:
            os.environ["ROMIO_HINTS"] = str(folder / hints)
            options = "--max-iter", 1, "--tol", 0.99, "--grid", grid, "--overwrite", "--quiet"
            launch(2, "-W", "ignore", "-m", "tvstokes_mpi", "denoise", source, folder / "out.h5", *options)

        for grid in ("2x1", "1x2"):
            runs = [lambda grid=grid: run("plain", grid), lambda grid=grid: run("gathering", grid)]
            plain, gathering = best_times(runs, arguments.rounds)
            what = f"{side}² file to file on {grid}, seconds without and with gathering"
            rows.append([what, f"{plain:.1f}", f"{gathering:.1f}", f"{gathering / plain:.2f}"])
        for each in arguments.grids:
            low, tall = json.loads(launch(each**2, __file__, "--planes", folder, each, side // TALLER, side))
            what = f"a plane on {each}x{each}, ns a pixel at {side // TALLER} and {side} rows"
            rows.append([what, f"{low:.1f}", f"{tall:.1f}", f"{tall / low:.2f}"])
    print(table(["", "first", "second", "ratio"], rows))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--planes"]:
        time_planes(Path(sys.argv[2]), *map(int, sys.argv[3:]))
    else:
        main()
