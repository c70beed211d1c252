"""Fit the default parameters to the calibration pictures, and print MULTIPLES for model/parameters.py."""

import itertools
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import minimize

from toolkit.common import CALIBRATION, Trial, add_noise, centre, noises_of, picture, psnr
from tvstokes_mpi.options.options import GRADIENT, VARIANTS, Options

# delta, 1 / alpha and sqrt(epsilon), in units of the estimated noise level
GRID = np.geomspace(0.5, 2, 6), np.geomspace(0.15, 1.7, 10), np.geomspace(0.15, 10, 6)
SIDE = 384
ALL = (*VARIANTS, GRADIENT)


def survey(case: tuple[str, float]) -> tuple[float, dict[str, np.ndarray]]:
    """The detail of a picture's centre, and each variant's PSNR all over the grid."""
    clean = centre(picture(case[0]), SIDE)
    trial, of_gradients = (Trial(add_noise(clean, case[1]), variant=variant) for variant in (None, GRADIENT))
    (noise,) = noises_of([trial.steps.image], Options(noise="white"))
    scores = {variant: np.zeros([len(axis) for axis in GRID]) for variant in ALL}
    for i, delta in enumerate(GRID[0]):
        for each in (trial, of_gradients):
            each.smooth(delta * noise.sigma)
        for variant, (j, mu), (k, softness) in itertools.product(ALL, enumerate(GRID[1]), enumerate(GRID[2])):
            if variant != "irv2" or k == 0:
                each = of_gradients if variant == GRADIENT else trial
                image = each.reconstruct(variant, 1 / (mu * noise.sigma), (softness * noise.sigma) ** 2)
                scores[variant][i, j, k:] = psnr(image, clean)
    return noise.traits["detail"], scores


def fit(variant: str, cases: list[tuple[float, np.ndarray]]) -> tuple[np.ndarray, float]:
    """The multiples at no detail and at all detail that give the best mean PSNR, and that PSNR."""
    axes = [np.log(axis) for axis in GRID]
    curves = [
        (detail, RegularGridInterpolator(axes, scores, bounds_error=False, fill_value=None)) for detail, scores in cases
    ]

    def loss(ends: np.ndarray) -> float:
        return -np.mean([curve(ends[:3] + detail * (ends[3:] - ends[:3])) for detail, curve in curves])

    starts = np.log([[1.2, 1, 0.3, 1, 0.4, 5], [1, 1, 1, 1, 1, 1]])
    bounds = [(axis[0], axis[-1]) for axis in axes] * 2
    if variant in ("irv1", GRADIENT):  # a large epsilon on calm pictures too is near plain TV, for 0.02 dB at most
        bounds[2] = axes[2][0], 0
    if variant == GRADIENT:  # which is for speed: a larger delta gains 0.01 dB, for a sixth more iterations
        bounds[3] = axes[0][0], np.log(1.4)
    best = min((minimize(loss, start, method="Nelder-Mead", bounds=bounds) for start in starts), key=lambda r: r.fun)
    return np.exp(best.x).reshape(2, 3), -best.fun


def main() -> None:
    with ProcessPoolExecutor() as pool:
        cases = list(pool.map(survey, itertools.product(CALIBRATION, (0.02, 0.05, 0.1))))
    for variant in ALL:
        ends, score = fit(variant, [(detail, scores[variant]) for detail, scores in cases])
        if variant == "irv2":
            ends[:, 2] = 1  # it has no epsilon
        print(f'"{variant}": {tuple(map(tuple, ends.round(2).tolist()))},  # mean PSNR {score:.2f} dB')


if __name__ == "__main__":
    main()
