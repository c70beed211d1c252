"""The paper's validation of the decomposition: Schwarz on 3 x 3 ranks against a reference solved in one piece."""

import argparse
import pickle
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from toolkit.common import add_noise, picture, psnr, table
from toolkit.processes import launch
from toolkit.stop_rule import by_the_papers_rule
from tvstokes_mpi import paper

DELTA, ALPHA, EPSILON = 0.15, 10.0, 1e-3  # mu = 0.1 is the same alpha
VARIANTS = ("irv1", "irv2")
FIELDS = ("decomposed", "reference")
GRID = (3, 3)


@dataclass(frozen=True)
class Run:
    """A step's whole result, with its gap, and the dual energy of each iteration that was watched."""

    values: np.ndarray
    gap: float
    energies: list[float]


def in_one_piece(step: paper.TangentFieldSmoothing | paper.ImageReconstruction) -> Run:
    step.solve(tol=1e-8, max_iter=200_000)
    return Run(step.primal(), step.gap(), [step.dual_energy()])


def block_of(whole: np.ndarray, shape: tuple[int, int], rank: int) -> np.ndarray:
    """Return a rank's block of an image of this shape, or of its tangent field."""
    for axis, parts, size, place in zip((-2, -1), GRID, shape, divmod(rank, GRID[1]), strict=True):
        cuts = [size * n // parts for n in range(1, parts)]
        whole = np.split(whole, cuts, axis)[place]
    return whole


def decomposed(job: Path) -> None:
    """Collective: replace the job's file by each step's run."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    noisy, reference, cap = pickle.loads(job.read_bytes())
    d0 = block_of(noisy, noisy.shape, comm.rank)
    schwarz = {"method": "schwarz", "overlap": (4, 3), "comm": comm, "grid": GRID}

    def run(step: paper.TangentFieldSmoothing | paper.ImageReconstruction, size: int) -> Run:
        energies = by_the_papers_rule(step, size, cap)
        blocks = comm.allgather(step.primal())
        whole = np.block([blocks[n : n + GRID[1]] for n in range(0, comm.size, GRID[1])])
        return Run(whole, step.gap(), energies)

    first = paper.TangentFieldSmoothing(d0, DELTA, **schwarz)
    runs = {"step 1": run(first, reference.size)}
    for field, tau in zip(FIELDS, (first.primal(), block_of(reference, noisy.shape, comm.rank)), strict=True):
        for variant in VARIANTS:
            second = paper.ImageReconstruction(d0, tau, ALPHA, variant=variant, epsilon=EPSILON, **schwarz)
            runs[variant, field] = run(second, noisy.size)
    if comm.rank == 0:
        job.write_bytes(pickle.dumps(runs))


def draw_energies(runs: dict, reference: dict, path: Path) -> None:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for axes, step in zip(figure.subplots(1, 3), reference, strict=True):
        for key, style in [(step, "-")] if step == "step 1" else [((step, FIELDS[0]), "-"), ((step, FIELDS[1]), "--")]:
            distance = np.abs(np.array(runs[key].energies) - reference[step].energies[-1])
            axes.loglog(1 + np.arange(len(distance)), distance, style, label=f"from the {key[1]} field")
        axes.set(title=step, xlabel="outer iteration", ylabel="|D(p) - D(p*)|")
        if step != "step 1":
            axes.legend()
    figure.savefig(path)


def draw_pictures(pictures: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(10, 9), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(3, 2).ravel(), pictures.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny picture and 10 outer iterations")
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--worker", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        decomposed(arguments.worker)
        return

    clean = picture("coffee", (27, 48) if arguments.quick else (270, 480))
    noisy = add_noise(clean, 0.1).astype("f8")
    reference = {"step 1": in_one_piece(paper.TangentFieldSmoothing(noisy, DELTA))}
    tau = reference["step 1"].values
    for variant in VARIANTS:
        reference[variant] = in_one_piece(
            paper.ImageReconstruction(noisy, tau, ALPHA, variant=variant, epsilon=EPSILON)
        )
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job")
        job.write_bytes(pickle.dumps((noisy, tau, 10 if arguments.quick else 5000)))
        launch(9, __file__, "--worker", job)
        runs = pickle.loads(job.read_bytes())

    rows = []
    for key, run in runs.items():
        exact = reference[key if key == "step 1" else key[0]]
        title = key if key == "step 1" else f"{key[0]}, from the {key[1]} field"
        distance = abs(run.energies[-1] / exact.energies[-1] - 1)
        errors = distance, np.sqrt(np.mean((run.values - exact.values) ** 2)), run.gap, exact.gap
        rows.append([title, len(run.energies), *(f"{error:.1e}" for error in errors)])
    print(table(["run", "outer iterations", "relative energy distance", "RMS error", "gap", "reference's gap"], rows))

    pictures = {"clean": clean, f"noisy, {psnr(noisy, clean):.2f} dB": noisy}
    for variant in VARIANTS:
        for title, run in ("one piece", reference[variant]), ("3 x 3", runs[variant, FIELDS[0]]):
            pictures[f"{variant}, {title}, {psnr(run.values, clean):.2f} dB"] = run.values
    arguments.out.mkdir(parents=True, exist_ok=True)
    draw_energies(runs, reference, arguments.out / "validation-energies.png")
    draw_pictures(pictures, arguments.out / "validation-pictures.png")


if __name__ == "__main__":
    main()
