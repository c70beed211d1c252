"""Peak resident memory from file to file, against the pixel count and against `tvstokes plan`. Linux only."""

import argparse
import json
import re
import tempfile
from pathlib import Path

from toolkit.common import save_noisy_photograph, table
from toolkit.processes import launch
from tvstokes_mpi import denoise_file
from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.parallel.communicator import ranks_of

MIB = 2**20
ALL_STAGES = {"noise": "poisson", "hot_pixels": "remove", "refine": True}


def status(key: str) -> int:
    return 1024 * int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def work(folder: Path, options: dict) -> None:
    """Collective. A run on a tiny image loads all code; what is resident after it is the interpreter's own."""
    comm = launcher.world()
    denoise_file(folder / "tiny.h5", folder / "out.h5", comm, overwrite=True, **options)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    own = status("VmRSS")
    # Twice, since a virtual machine can be very slow to hand out memory for the first time.
    reports = [denoise_file(folder / "in.h5", folder / "out.h5", comm, overwrite=True, **options) for _ in range(2)]
    report = min(reports, key=lambda each: each["seconds"])
    if memory := ranks_of(comm).collect_at_root((own, status("VmHWM"))):
        print(json.dumps([memory, report]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[2048, 6476])
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--all-stages", action="store_true", help="with photon noise, hot pixels and refinement")
    parser.add_argument("--variant", default="irv1-aligned")
    parser.add_argument("--worker", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        work(arguments.worker, (ALL_STAGES if arguments.all_stages else {}) | {"variant": arguments.variant})
        return

    rows, variant = [], ("--variant", arguments.variant)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_noisy_photograph(folder / "tiny.h5", (64, 200))
        launch(
            1, "-m", "tvstokes_mpi", "denoise", folder / "tiny.h5", folder / "out.h5", "--quiet", *variant
        )  # compiles
        for side in arguments.sides:
            source = save_noisy_photograph(folder / "in.h5", (side, side))
            for ranks in arguments.ranks:
                memory, report = json.loads(
                    launch(ranks, __file__, "--worker", folder, *variant, *["--all-stages"] * arguments.all_stages)
                )
                plan = json.loads(launch(1, "-m", "tvstokes_mpi", "plan", source, *variant, "--ranks", ranks, "--json"))
                used, peak = [top - own for own, top in memory], max(top for _, top in memory)
                planned = plan["memory_per_rank"] - plan["interpreter_memory"]
                step = report["steps"]["tangent"]
                rows.append([
                    f"{side}²", ranks, f"{sum(used) / side**2:.1f}",
                    f"{used[0] / MIB:.0f} / {max(used[1:]) / MIB:.0f}" if ranks > 1 else f"{used[0] / MIB:.0f}",
                    f"{planned / max(used) - 1:+.0%}",
                    f"{peak / MIB:.0f}", f"{plan['memory_per_rank'] / peak - 1:+.0%}",
                    f"{report['seconds']:.2f}", f"{step['seconds'] / step['iterations'] / side**2 * 1e9:.2f}",
                ])  # fmt: skip
    header = ["image", "ranks", "bytes per pixel", "MiB, rank 0 / heaviest other", "`plan` off by"]
    header += ["MiB with interpreter", "`plan` off by", "seconds", "step 1, ns per pixel and iteration"]
    print(table(header, rows))


if __name__ == "__main__":
    main()
