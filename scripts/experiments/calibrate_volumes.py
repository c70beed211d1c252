"""Fit the default parameters for volumes to simulated ones, and print VOLUME_FACTORS for model/parameters.py."""

import itertools
import math
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from scipy.optimize import minimize

from toolkit import instruments
from toolkit.common import add_noise
from tvstokes_mpi.estimate.noise import noises_in, patches_of
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.io.reading.gathering import Gatherer
from tvstokes_mpi.model.parameters import Parameters, volume_traits
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.options.options import GRADIENT, Options
from tvstokes_mpi.parallel.domain import Domain
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.pipeline.counts import Counts
from tvstokes_mpi.pipeline.volume_steps import VolumeSteps
from tvstokes_mpi.run.intake import sampler_of_file
from tvstokes_mpi.solvers.driver import finished
from tvstokes_mpi.workspace import Workspace

# delta, 1 / alpha and sqrt(epsilon), in units of the estimated noise level
GRID = np.geomspace(1.2, 3, 4), np.geomspace(0.3, 1.7, 7), np.geomspace(0.3, 2.4, 3)
SHAPE = (40, 56, 56)
SPACINGS = ((1, 1, 1), (3, 1, 1), (1, 2, 2))
LEVELS = {"white": (0.025, 0.05, 0.12), "poisson": (4, 40), "correlated": (0.04, 0.1)}
TRAITS = {
    "white": ("constant", "thinness", "detail"),
    "poisson": ("constant", "thinness", "detail", "sparsity"),
    "correlated": ("constant", "thinness", "detail", "clumping"),
}
RIDGE = 0.003  # dB for a squared logarithm of a factor, which keeps those of rare traits near 1


def survey(case: tuple[str, str, tuple[int, int, int], float, int]) -> tuple[str, dict[str, float], np.ndarray]:
    """The model, the traits, and the PSNR all over the grid."""
    model, kind, spacing, level, seed = case
    clean = instruments.volume(kind, SHAPE, seed, spacing)
    if model == "poisson":
        noisy = np.random.default_rng(seed).poisson(level * clean) / level
    else:
        blur = np.random.default_rng(seed).uniform(0.4, 1.0) * (model == "correlated")
        noise = ndimage.gaussian_filter(add_noise(0 * clean, 1, seed), (0, blur, blur))
        noisy = clean + level * noise / noise.std()
    options, weights = Options(volume=True, noise=model, colour="separate"), tuple(1 / each for each in spacing)
    found, stack = Survey(noisy.min(), noisy.max(), 0.0), Stack(Stored(noisy, kind), options)
    sampler = sampler_of_file(Gatherer(Ranks(), stack, 1, {}), range(len(noisy)), found, options)
    sample, _ = patches_of(sampler, options)
    (noise,) = noises_in(Ranks(), sample, options)
    steps = VolumeSteps(Domain(Box.of(SHAPE)), weights, options, Workspace("float32"), 0.0, found.scale)
    steps.image[:] = noisy / found.scale
    counts, scores = (
        noise.transform and Counts(steps, steps.image, noise.transform, found.low),
        np.zeros([len(axis) for axis in GRID]),
    )
    for i, delta in enumerate(GRID[0] * noise.level):
        with steps.workspace.scope():
            normals, _ = finished(steps.smooth_field(Parameters(GRADIENT, 0, 1, delta, 1, 1)))
            for (j, mu), (k, softness) in itertools.product(*(enumerate(axis * noise.level) for axis in GRID[1:])):
                with steps.workspace.scope():
                    parameters = Parameters(GRADIENT, 0, 1, delta, 1 / mu, softness**2)
                    result, _ = finished(steps.reconstruct(normals, parameters))
                    if counts:
                        counts.restore(result)
                    scores[i, j, k] = -10 * math.log10(np.mean((result * found.scale - clean) ** 2))
    return noise.nearest_form, volume_traits(noise, weights), scores


def fit(names: tuple[str, ...], cases: list[tuple[dict[str, float], np.ndarray]]) -> tuple[np.ndarray, float]:
    """The factors that give the best mean PSNR, and how far that is below each case's own best."""
    axes = [np.log(axis) for axis in GRID]
    traits = np.array([[each.get(name, 0) for name in names] for each, _ in cases])
    dense = [np.linspace(axis[0], axis[-1], 25) for axis in axes]
    curves = []
    for _, scores in cases:
        for n, (axis, points) in enumerate(zip(axes, dense, strict=True)):
            scores = CubicSpline(axis, scores, axis=n)(points)
        curves.append(RegularGridInterpolator(dense, scores - scores.max(), bounds_error=False, fill_value=None))

    def loss(logarithms: np.ndarray) -> float:
        wanted = traits @ logarithms.reshape(-1, 3)
        points = np.clip(wanted, [axis[0] for axis in axes], [axis[-1] for axis in axes])
        shortfall = -np.mean([curve(point) for curve, point in zip(curves, points, strict=True)])
        return shortfall + np.mean((wanted - points) ** 2) + RIDGE * np.sum(logarithms[3:] ** 2)

    best = minimize(loss, np.r_[np.log([1.6, 0.7, 1.4]), np.zeros(3 * len(names) - 3)], options={"eps": 0.02})
    return np.exp(best.x).reshape(-1, 3), best.fun


def main() -> None:
    cases = [
        (m, kind, spacing, level)
        for m in LEVELS
        for kind in instruments.VOLUMES
        for spacing in SPACINGS
        for level in LEVELS[m]
    ]
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(survey, [(*case, seed) for seed, case in enumerate(cases)]))
    for model, names in TRAITS.items():
        factors, loss = fit(names, [(traits, scores) for name, traits, scores in found if name == model])
        print(
            f'"{model}": {dict(zip(names, map(tuple, factors.round(2).tolist()), strict=True))},  # {loss:.2f} dB short'
        )


if __name__ == "__main__":
    main()
