"""PSNR against time for each --tol, beside scikit-image's TV: means over five photographs with noise 0.1."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter
from skimage.restoration import denoise_tv_chambolle

from toolkit.common import PHOTOGRAPHS, add_noise, best_times, mirrored, psnr, table
from tvstokes_mpi import denoise

TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4)
OURS = {"default": {}, "--variant gradient": {"variant": "gradient"}, "--refine": {"refine": True}}
STOPS = (2e-3, 2e-4, 2e-5, 2e-6)  # scikit-image's `eps`; the second is its default


def score(
    pairs: list[tuple[np.ndarray, np.ndarray]], run: Callable[[np.ndarray], np.ndarray], rounds: int
) -> list[float]:
    """Milliseconds, and decibels."""
    times = best_times([partial(run, noisy) for noisy, _ in pairs], rounds)
    return [1e3 * np.exp(np.log(times).mean()), np.mean([psnr(run(noisy), clean) for noisy, clean in pairs])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny images, to check that the script runs")
    parser.add_argument("--out", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    side, rounds = (48, 1) if arguments.quick else (1024, 2)
    pairs = [(add_noise(clean, 0.1).astype(np.float32), clean) for clean in (mirrored(n, side) for n in PHOTOGRAPHS)]

    def ours(options: dict, noisy: np.ndarray) -> np.ndarray:
        return denoise(noisy, **options).image

    curves = {
        name: {tol: score(pairs, partial(ours, options | {"tol": tol}), rounds) for tol in TOLERANCES}
        for name, options in OURS.items()
    }
    lines = [[f"{tol:g}", *(f"{v:.2f}" for name in OURS for v in curves[name][tol])] for tol in TOLERANCES]
    print(table(["`--tol`", *(f"{name}, {unit}" for name in OURS for unit in ("ms", "dB"))], lines))
    curves["scikit-image's TV, weight 0.09"] = {
        eps: score(pairs, partial(denoise_tv_chambolle, weight=0.09, eps=eps, max_num_iter=1000), rounds)
        for eps in STOPS
    }

    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        (line,) = axes.semilogx(*np.transpose(list(points.values())), "o-", markersize=4, label=name)
        axes.plot(
            *points[1e-3 if name in OURS else STOPS[1]], "o", color=line.get_color(), markersize=11, fillstyle="none"
        )
        below = name != "default"  # whose curve lies just above another
        style = {"textcoords": "offset points", "ha": "center", "fontsize": 8, "color": line.get_color()}
        for tol in TOLERANCES[::2] if name in OURS else STOPS:
            axes.annotate(f"{tol:g}", points[tol], (-9 * (tol == TOLERANCES[0]), -15 if below else 9), **style)
    axes.margins(y=0.08)
    axes.set(xlabel=f"milliseconds at {side}², on one core", ylabel="PSNR, dB")
    axes.set_title("The labels are --tol, or scikit-image's eps; the defaults are ringed", fontsize=10)
    axes.set_xticks([20, 50, 100, 200, 500, 1000, 2000])
    axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "tolerance.png")


if __name__ == "__main__":
    main()
