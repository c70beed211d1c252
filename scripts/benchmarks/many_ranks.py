"""Simulate the command on many ranks: each phase's critical path by virtual clocks, with calls and bytes.

The ranks are real, and share this machine's cores. `toolkit/virtual_time.py` says what their clocks count.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from toolkit.processes import launch
from toolkit.virtual_time import Clock, install

PHASES = ("start", "open_files", "plan", "survey", "solve", "encode", "publish")
COUNTS = ("MPI calls", "MPI MB", "file calls", "file MB")


def simulate(words: list[str]) -> None:
    """Collective: run the command, and print each rank's readings at the end of each phase."""
    from tvstokes_mpi.cli import main
    from tvstokes_mpi.parallel import launcher

    clock = Clock()
    readings = []

    def read() -> None:
        files = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
        calls, volume = int(files["syscr"]) + int(files["syscw"]), int(files["rchar"]) + int(files["wchar"])
        readings.append([clock.now(), clock.calls, clock.volume / 1e6, calls, volume / 1e6])

    def then_read(function):
        def call(*arguments):
            result = function(*arguments)
            read()
            return result

        return call

    def load_and_watch(command: str):
        run = load(command)
        from tvstokes_mpi.run import files

        for name in PHASES[1:]:
            setattr(files, name, then_read(getattr(files, name)))
        read()
        return run

    with clock.stopped():
        world = launcher.world()
    install(clock)
    load, main._load = main._load, load_and_watch
    assert main.main(words) == 0
    of_all = world.gather(readings)
    if world.rank == 0:
        print(json.dumps(of_all))


def write_inputs(folder: Path, scale: int) -> dict[str, list]:
    """Return the words after `denoise` or `plan` for each job."""
    import h5py
    import numpy as np

    from toolkit.common import add_noise, photograph, save_noisy_photograph

    def planes(count: int, side: int):
        return np.array([add_noise(photograph((side, side), n, n), 0.1, n) for n in range(count)], "f4")

    image = save_noisy_photograph(folder / "image.h5", (6144 // scale, 6144 // scale))
    with h5py.File(folder / "stack.h5", "w") as file:
        counts = (1000 * planes(256 // scale, 512 // scale) + 1000).astype("u2")
        file.create_dataset("image", data=counts, chunks=(4, 128 // scale, 128 // scale), compression="gzip")
    with h5py.File(folder / "volume.h5", "w") as file:
        file["image"] = planes(320 // scale, 320 // scale)
    target = folder / "out.h5"
    return {
        "image": [image, target],
        "compressed stack": [folder / "stack.h5", target, "--stack-axis", 0],
        "volume": [folder / "volume.h5", target, "--volume"],
    }


def main() -> None:
    import numpy as np

    from toolkit.common import table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[4, 16, 64])
    parser.add_argument("--only", help="one of the jobs")
    parser.add_argument("--shrink", type=int, default=1, help="divide each side by this")
    parser.add_argument("--each-rank", type=Path, help="a JSON file for every rank's readings after every phase")
    arguments = parser.parse_args()
    times, traffic, every = [], [], {}
    with tempfile.TemporaryDirectory() as folder:
        for name, words in write_inputs(Path(folder), arguments.shrink).items():
            if arguments.only not in (None, name):
                continue
            command = ["denoise", *words, "--quiet", "--overwrite"]
            launch(1, "-m", "tvstokes_mpi", *command, "--tol", 0.5)  # it may have to compile
            for ranks in arguments.ranks:
                planned = json.loads(launch(1, "-m", "tvstokes_mpi", "plan", *words, "--ranks", ranks, "--json"))
                readings = np.array(json.loads(launch(ranks, __file__, "--simulate", *command)))
                every[f"{name}, {ranks} ranks"] = readings.tolist()
                ends = readings[:, :, 0].max(axis=0)
                seconds = [*np.diff(ends, prepend=0), ends[-1], planned["seconds"]]
                times.append([name, ranks, *(f"{each:.2f}" for each in seconds)])
                totals = readings[:, -1, 1:] - readings[:, 0, 1:]  # without the imports
                pairs = zip(totals[0], totals[1:].max(axis=0), strict=True)
                traffic.append([name, ranks, *(f"{first:.4g} / {other:.4g}" for first, other in pairs)])
    print("Simulated seconds on the critical path\n")
    print(table(["job", "ranks", *(each.removesuffix("_files") for each in PHASES), "in all", "`plan`"], times))
    print("\nOf rank 0 / the most of any other\n")
    print(table(["job", "ranks", *COUNTS], traffic))
    if arguments.each_rank:
        arguments.each_rank.write_text(json.dumps({"phases": PHASES, "readings": ["seconds", *COUNTS], "runs": every}))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--simulate"]:
        simulate(sys.argv[2:])
    else:
        main()
