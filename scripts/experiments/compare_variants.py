"""The paper's comparison of IRV1 and IRV2, with irv1-aligned and plain TV beside them.

For each picture and noise level, delta is the one whose tangent field scores best. Step 2 then runs over the
paper's grids. Solves stop at a gap of 1e-4, or in one column by the paper's own rule, or at 2000 iterations.
"""

import argparse
import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from skimage import io

from toolkit.common import SCORED, add_noise, grey, picture, table
from toolkit.stop_rule import by_the_papers_rule
from tvstokes_mpi import ConvergenceWarning, paper
from tvstokes_mpi.model.metrics import Comparison, tangent_score

VARIANCES = (0.0001, 0.0025, 0.01, 0.09)
DELTAS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.04, 0.08, 0.15, 0.3, 0.6, 1.2, 2.5, 5.0, 10.0)
MUS = (30, 10, 3, 1, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
EPSILONS = (10, 1, 0.1, 0.01, 1e-3, 1e-4, 1e-7, 1e-10, 1e-13)
ALPHAS = (*(float(f"{digit}e{power}") for power in range(-6, 3) for digit in (1, 3)), 1e3)
METRICS = ("psnr", "mssim", "ssim")
CAP = 2000
EARLY = "irv2, paper's rule"
COLUMNS = ("irv1", "irv2", EARLY, "irv1-aligned", "tv")
INTRODUCTION = """# Best values of each variant

Each cell has a variant's best PSNR on one picture, in dB, and the parameters of step 2 that gave it.

| | |
| --- | --- |
| delta | step 1's parameter, chosen for each picture by the score of its tangent field |
| irv1, irv2, irv1-aligned | [the variants](paper.md#the-model) of step 2 |
| paper's rule | stopped by the paper's rule, and not at a gap of 1e-4 |
| tv | plain TV, without step 1 |
| μ, ε | 1 / alpha, and epsilon |

`scripts/experiments/compare_variants.py` writes this page; [Experiments](experiments.md) has the method, and the
means of all three scores.
"""

Best = dict[tuple[str, str], tuple[float, str]]  # by metric and column: the best value, and its parameters


def solved(step: paper.TangentFieldSmoothing | paper.ImageReconstruction) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        step.solve(tol=1e-4, max_iter=CAP)
    return step.primal().astype("f8")


def study(case: tuple[np.ndarray, float, int]) -> tuple[float, Best]:
    """Return the best delta, and the best results of step 2. Every `stride`-th value of each grid is tried."""
    clean, variance, stride = case
    noisy = add_noise(clean, variance**0.5)
    tau0 = paper.tangent_field(clean)

    def smooth(delta: float) -> np.ndarray:
        return solved(paper.TangentFieldSmoothing(noisy.astype("f4"), delta))

    def score(delta: float) -> float:
        return tangent_score([Comparison(1).add_pixels(*pair) for pair in zip(smooth(delta), tau0, strict=True)])

    delta = max(DELTAS[::stride], key=score)
    tau = smooth(delta)

    def reconstruct(name: str, alpha: float, epsilon: float) -> np.ndarray:
        if name == EARLY:
            step = paper.ImageReconstruction(noisy.astype("f8"), tau, alpha, variant="irv2", method="chambolle")
            by_the_papers_rule(step, noisy.size, CAP // stride)
            return step.primal()
        if name == "tv":
            return solved(paper.ImageReconstruction(noisy.astype("f4"), None, alpha))
        return solved(paper.ImageReconstruction(noisy.astype("f4"), tau, alpha, variant=name, epsilon=epsilon))

    pairs = list(itertools.product(MUS[::stride], EPSILONS[::stride]))
    runs = [(name, 1 / mu, eps, f"μ {mu:g}, ε {eps:g}") for name in ("irv1", "irv1-aligned") for mu, eps in pairs]
    runs += [(name, alpha, 1, f"alpha {alpha:g}") for name in ("irv2", EARLY) for alpha in ALPHAS[::stride]]
    runs += [("tv", 1 / mu, 1, f"μ {mu:g}") for mu in MUS[::stride]]
    best: Best = {}
    for name, alpha, epsilon, label in runs:
        image = reconstruct(name, alpha, epsilon)
        likeness = Comparison(1).add_pixels(image, clean).add_windows(image, clean)
        for metric in METRICS:
            best[metric, name] = max(best.get((metric, name), (-np.inf, "")), (getattr(likeness, metric), label))
    return delta, best


def write_tables(results: dict[tuple[str, float], tuple[float, Best]], names: list[str], folder: Path) -> None:
    def values(metric: str, variance: float) -> np.ndarray:
        return np.array([[results[name, variance][1][metric, column][0] for column in COLUMNS] for name in names])

    def number(metric: str, value: float) -> str:
        return f"{value:.2f}" if metric == "psnr" else f"{value:.5f}"

    text = INTRODUCTION
    for variance in VARIANCES:
        rows = []
        for name in names:
            delta, best = results[name, variance]
            cells = ["{:.2f} ({})".format(*best["psnr", column]) for column in COLUMNS]
            rows.append([name, delta, *cells])
        text += f"\n## Noise variance {variance}\n\n" + table(["picture", "delta", *COLUMNS], rows)
    (folder / "variants.md").write_text(text)

    means, wins = [], []
    for metric, variance in itertools.product(METRICS, VARIANCES):
        found = values(metric, variance)
        means.append([metric.upper(), variance, *(number(metric, mean) for mean in found.mean(axis=0))])
        duels = (f"{np.sum(found[:, 0] > found[:, n])} : {np.sum(found[:, 0] < found[:, n])}" for n in range(1, 5))
        wins.append([metric.upper(), variance, *duels])
    summary = table(["mean best", "variance", *COLUMNS], means) + "\n"
    summary += table(["wins", "variance", *(f"irv1 : {column}" for column in COLUMNS[1:])], wins)
    (folder / "variants-summary.md").write_text(summary)
    print(summary)

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    psnr = np.array([values("psnr", variance).mean(axis=0) for variance in VARIANCES])
    axes.plot([str(variance) for variance in VARIANCES], psnr[:, :-1] - psnr[:, -1:], "o-", label=COLUMNS[:-1])
    axes.axhline(0, color="grey")
    axes.set(xlabel="noise variance", ylabel="mean best PSNR above plain TV, dB")
    axes.legend()
    figure.savefig(folder / "variants.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pictures", type=Path, help="a folder of clean PNG, JPEG or TIFF pictures to use instead")
    parser.add_argument("--quick", action="store_true", help="two tiny pictures and a few parameters")
    parser.add_argument("--out", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    if arguments.pictures:
        endings = ".png", ".jpg", ".jpeg", ".tif", ".tiff"
        paths = [path for path in sorted(arguments.pictures.glob("*")) if path.suffix.lower() in endings]
        clean = {path.name: grey(io.imread(path)) for path in paths}
        if not clean:
            parser.error(f"there is no PNG, JPEG or TIFF picture in {arguments.pictures}")
    else:
        names, shape = (
            (("ramps", "camera"), (27, 48)) if arguments.quick else (("shapes", "ramps", *SCORED), (270, 480))
        )
        clean = {name: picture(name, shape) for name in names}

    cases = list(itertools.product(clean, VARIANCES))
    with ProcessPoolExecutor() as pool:
        found = pool.map(study, [(clean[name], variance, 3 if arguments.quick else 1) for name, variance in cases])
        results = dict(zip(cases, found, strict=True))
    arguments.out.mkdir(parents=True, exist_ok=True)
    write_tables(results, list(clean), arguments.out)


if __name__ == "__main__":
    main()
