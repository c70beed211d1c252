"""Strong and weak scaling: measured on a cluster, or predicted by the model, in the same table and plot."""

import argparse
import json
import math
from contextlib import nullcontext
from pathlib import Path

from matplotlib.figure import Figure

from toolkit.common import denoise_photograph, table
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.parallel.communicator import ranks_of
from tvstokes_mpi.planning import scaling
from tvstokes_mpi.planning.layout import Layout, arrange


def layout_for(kind: str, side: int, ranks: int) -> Layout:
    side = side if kind == "strong" else round(side * math.sqrt(ranks))
    return arrange((side, side), 1, ranks, Options())


def entry(kind: str, layout: Layout, seconds: float) -> dict:
    grid, side = layout.partition.grid, layout.partition.shape[0]
    return {"kind": kind, "ranks": math.prod(grid), "grid": grid, "side": side, "seconds": seconds}


def measure(kind: str, side: int, runs: Path | None) -> None:
    """Collective: one run on the launched ranks, with no file access. Adds a line of JSON to `runs`, or prints it."""
    ranks = ranks_of(launcher.world())
    layout = layout_for(kind, side, ranks.size)
    with ranks.aborting():
        seconds = min(denoise_photograph(ranks, layout.partition)["seconds"] for _ in range(2))
    if ranks.rank == 0:
        with runs.open("a") if runs else nullcontext() as file:
            print(json.dumps(entry(kind, layout, seconds)), file=file)


def predict() -> list[dict]:
    """At 2 GB a rank the largest image needs about 1000 ranks, or --scratch."""
    cases = [("strong", 20_000, 4**n) for n in range(7)] + [("strong", 200_000, 2**n) for n in (10, 11, 12)]
    cases += [("weak", 3125, 4**n) for n in range(7)]
    layouts = [(kind, layout_for(kind, side, ranks)) for kind, side, ranks in cases]
    return [entry(kind, layout, scaling.seconds(layout, scaling.Hardware())) for kind, layout in layouts]


def present(runs: list[dict], origin: str, folder: Path) -> None:
    series: dict[str, list[dict]] = {}
    for run in sorted(runs, key=lambda run: (run["kind"], run["side"], run["ranks"])):
        series.setdefault(f"strong, {run['side']:,}²" if run["kind"] == "strong" else "weak", []).append(run)
    figure, rows = Figure(figsize=(10, 3.8), layout="constrained"), []
    times, efficiencies = figure.subplots(1, 2)
    for name, points in series.items():
        work = [run["seconds"] * run["ranks"] / run["side"] ** 2 for run in points]
        counts = [run["ranks"] for run in points]
        times.loglog(counts, [run["seconds"] for run in points], "o-", label=name)
        efficiencies.semilogx(counts, [100 * work[0] / each for each in work], "o-")
        for run, each in zip(points, work, strict=True):
            place = f"{run['side']:,}²", run["ranks"], "{}x{}".format(*run["grid"])
            rows.append([run["kind"], *place, f"{run['seconds']:.3g}", f"{work[0] / each:.0%}"])
    times.set(xlabel="ranks", ylabel="seconds for both steps", title=f"time, {origin}")
    efficiencies.set(xlabel="ranks", ylabel="% of the first point", title=f"efficiency, {origin}", ylim=(0, None))
    times.legend()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "scaling.png")
    text = table(["scaling", "image", "ranks", "grid", f"seconds, {origin}", "efficiency"], rows)
    (folder / "scaling.md").write_text(text)
    print(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    one = commands.add_parser("measure", help="one run, under mpiexec or srun")
    one.add_argument("kind", choices=("strong", "weak"))
    one.add_argument("side", type=int, help="of the image (strong), or of one rank's share (weak)")
    one.add_argument("--append", type=Path, help="a file for the result, which MPI's messages cannot get into")
    measured, predicted = commands.add_parser("table", help="present measured runs"), commands.add_parser("predict")
    measured.add_argument("runs", type=Path)
    for command in (measured, predicted):
        command.add_argument("--out", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    if arguments.command == "measure":
        measure(arguments.kind, arguments.side, arguments.append)
    elif arguments.command == "table":
        lines = arguments.runs.read_text().splitlines()
        present([json.loads(line) for line in lines if line.startswith("{")], "measured", arguments.out)
    else:
        present(predict(), "predicted", arguments.out)


if __name__ == "__main__":
    main()
