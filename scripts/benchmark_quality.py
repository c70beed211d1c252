"""PSNR with no parameters and with --tune, against scikit-image's TV and non-local means tuned on the truth."""

import argparse
import itertools
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.optimize import minimize_scalar
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

from common import SCORED, Trial, add_noise, picture, psnr, table
from tvstokes_mpi import denoise

LEVELS = (0.02, 0.05, 0.1)
HEADER = ["TV, dB", "no parameters", "`--tune`", "non-local means"]


def best_multiple(score: Callable[[float], float], precision: float) -> float:
    found = minimize_scalar(lambda x: -score(np.exp(x)), bounds=np.log([0.1, 3]), options={"xatol": precision})
    return float(np.exp(found.x))


def measure(case: tuple[str, float, bool]) -> list[float]:
    """TV's PSNR, and the others' gains over it."""
    name, sigma, quick = case
    clean = picture(name, (48, 64) if quick else None)
    noisy = add_noise(clean, sigma, seed=1)

    # Our solver finds the best weight of the same model quickly; scikit-image's then makes the picture that counts.
    trial = Trial(noisy, tol=1e-5)
    weight = sigma * best_multiple(lambda m: psnr(trial.reconstruct("tv", 1 / (m * sigma)), clean), 0.01)
    tv = psnr(denoise_tv_chambolle(noisy, weight, eps=0, max_num_iter=1500), clean)
    unconverged = abs(tv - psnr(trial.reconstruct("tv", 1 / weight), clean))

    def means(multiple: float) -> float:
        return psnr(denoise_nl_means(noisy, patch_size=5, patch_distance=6, h=multiple * sigma, sigma=sigma), clean)

    ours = (psnr(denoise(noisy, tune=tune).image, clean) for tune in (False, True))
    return [tv, *(score - tv for score in (*ours, means(best_multiple(means, 0.05)))), unconverged]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two small pictures, to check that the script runs")
    quick = parser.parse_args().quick
    names = SCORED[:2] if quick else SCORED
    cases = list(itertools.product((*names, "ramps"), (*LEVELS, 0.3)))
    with ProcessPoolExecutor() as pool:
        results = dict(zip(cases, pool.map(measure, [(*case, quick) for case in cases]), strict=True))

    def row(title: object, names: tuple[str, ...], levels: tuple[float, ...]) -> list[object]:
        tv, *gains, _ = np.mean([results[case] for case in itertools.product(names, levels)], axis=0)
        return [title, f"{tv:.2f}", *(f"{gain:+.2f}" for gain in gains)]

    rows = [row(level, names, (level,)) for level in LEVELS]
    print(table(["noise", *HEADER], [*rows, row("**mean of these**", names, LEVELS), row(0.3, names, (0.3,))]))
    print(table(["picture, noise 0.02 to 0.1", *HEADER], [row(name, (name,), LEVELS) for name in (*names, "ramps")]))
    distances = [result[-1] for (name, level), result in results.items() if name in names and level in LEVELS]
    print(f"scikit-image's TV is within {max(distances):.3f} dB of its certified minimiser on the scored cases.")


if __name__ == "__main__":
    main()
