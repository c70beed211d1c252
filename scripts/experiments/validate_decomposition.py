"""The paper's validation of the decomposition: Schwarz on 3 x 3 ranks against a reference solved in one piece."""

import argparse
import pickle
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from toolkit.common import Trial, add_noise, picture, psnr, table
from toolkit.processes import launch
from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.parallel.communicator import ranks_of

DELTA, ALPHA, EPSILON = 0.15, 10.0, 1e-3  # mu = 0.1 is the same alpha
VARIANTS = ("irv1", "irv2")
FIELDS = ("decomposed", "reference")


def decomposed(job: Path) -> None:
    """Collective: replace the job's file by each step's result and history of dual energies."""
    ranks = ranks_of(launcher.world())
    noisy, reference, cap = pickle.loads(job.read_bytes())
    settings = {"method": "schwarz", "grid": (3, 3), "overlap": (4, 3), "stop": "paper", "history": True}
    with ranks.aborting():
        trial = Trial(noisy, ranks, precision="float64", max_iter=cap, **settings)
        runs = {"step 1": (trial.smooth(DELTA), trial.progress)}
        for field in FIELDS:
            for variant in VARIANTS:
                runs[variant, field] = trial.reconstruct(variant, ALPHA, EPSILON), trial.progress
            trial.adopt(reference, DELTA)
    if ranks.rank == 0:
        job.write_bytes(pickle.dumps(runs))


def draw_energies(runs: dict, reference: dict, path: Path) -> None:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for axes, step in zip(figure.subplots(1, 3), reference, strict=True):
        for key, style in [(step, "-")] if step == "step 1" else [((step, FIELDS[0]), "-"), ((step, FIELDS[1]), "--")]:
            energies = np.array([point["dual_energy"] for point in runs[key][1].history])
            distance = np.abs(energies - reference[step][1].dual_energy)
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
    noisy = add_noise(clean, 0.1)
    trial = Trial(noisy, precision="float64", tol=1e-8, max_iter=200_000)
    reference = {"step 1": (trial.smooth(DELTA), trial.progress)}
    for variant in VARIANTS:
        reference[variant] = trial.reconstruct(variant, ALPHA, EPSILON), trial.progress
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job")
        job.write_bytes(pickle.dumps((noisy, reference["step 1"][0], 10 if arguments.quick else 5000)))
        launch(9, __file__, "--worker", job)
        runs = pickle.loads(job.read_bytes())

    rows = []
    for key, (values, progress) in runs.items():
        exact, end = reference[key if key == "step 1" else key[0]]
        title = key if key == "step 1" else f"{key[0]}, from the {key[1]} field"
        errors = (
            abs(progress.dual_energy / end.dual_energy - 1),
            np.sqrt(np.mean((values - exact) ** 2)),
            progress.gap,
            end.gap,
        )
        rows.append([title, progress.iterations, *(f"{error:.1e}" for error in errors)])
    print(table(["run", "outer iterations", "relative energy distance", "RMS error", "gap", "reference's gap"], rows))

    pictures = {"clean": clean, f"noisy, {psnr(noisy, clean):.2f} dB": noisy}
    for variant in VARIANTS:
        for title, (image, _) in ("one piece", reference[variant]), ("3 x 3", runs[variant, FIELDS[0]]):
            pictures[f"{variant}, {title}, {psnr(image, clean):.2f} dB"] = image
    arguments.out.mkdir(parents=True, exist_ok=True)
    draw_energies(runs, reference, arguments.out / "validation-energies.png")
    draw_pictures(pictures, arguments.out / "validation-pictures.png")


if __name__ == "__main__":
    main()
