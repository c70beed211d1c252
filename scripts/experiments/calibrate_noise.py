"""Fit the default parameters for photons, correlated noise and colour, and print FACTORS for model/parameters.py.

It uses the calibration pictures and simulated specimens only. No real frame takes part.
"""

import itertools
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import ndimage

from toolkit import instruments
from toolkit.common import CALIBRATION, Trial, add_noise, centre, colour_picture, grey, noises_of
from tvstokes_mpi.model.parameters import DEFAULT_VARIANT, FACTORS
from tvstokes_mpi.noise.colour import to_opponents
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.pipeline.counts import Counts

# delta, 1 / alpha and sqrt(epsilon), in units of the noise's level
GRID = np.geomspace(0.3, 4, 6), np.geomspace(0.25, 4, 10), np.geomspace(0.1, 6, 4)
SIDE = 288
_START = (1.5, 1, 0.3)  # the score is nearly flat in epsilon where that is large, so start small
_RIDGE = 0.04  # dB for moving a multiple by a factor of e over a trait's usual spread

Frame = tuple[str, instruments.Pair]  # with its kind of noise


def under_the_microscope(kind: str, blur: float) -> Iterator[Frame]:
    clean = instruments.specimen(kind, (SIDE, SIDE), blur, seed=100 + round(10 * blur))
    for peak, read, crosstalk in (2, 0, 0), (6, 0.3, 0), (20, 0, 0.15), (60, 1.5, 0), (200, 0, 0), (600, 2, 0):
        yield "poisson", instruments.photons(clean, peak, read, crosstalk)
    yield "poisson", instruments.resampled(instruments.photons(clean, 60), (1, 1), 5)
    yield "correlated", instruments.back_projected(clean, "hann" if blur > 2 else "ramp", 0.05)


def in_grey(source: str | int) -> Iterator[Frame]:
    """A picture, or the machine part with that seed."""
    part = isinstance(source, int) and np.dstack([instruments.parts((SIDE, SIDE), source)] * 3)
    colours = centre(colour_picture(source), SIDE) if isinstance(source, str) else part
    clean = grey(colours)
    for peak, read in (2, 0), (2, 1), (6, 0), (6, 1), (20, 1), (60, 0), (200, 1), (600, 0):
        yield "poisson", instruments.photons(clean, peak, read)
    for sigma in 0.03, 0.08:
        white, bayer = (add_noise(clean, sigma), clean), instruments.demosaiced(colours, sigma)
        pairs = [
            *(instruments.back_projected(clean, window, sigma) for window in ("ramp", "shepp-logan", "hann")),
            *(tuple(map(grey, pair)) for pair in (bayer, instruments.compressed(bayer, 85))),
            instruments.compressed(white, 70),
            *(instruments.resampled(white, *how) for how in (((1, 1), 7), ((1.5, 1.5), 0, 3), ((1, 2),))),
            *(instruments.filtered(clean, sigma, blur) for blur in ((0.7, 0.7), (1.3, 1.3))),
        ]
        yield from (("correlated", pair) for pair in pairs)


def in_colour(name: str, stride: int) -> Iterator[Frame]:
    clean = centre(colour_picture(name)[::stride, ::stride], SIDE)
    white, bayer = (add_noise(clean, 0.06), clean), instruments.demosaiced(clean, 0.05)
    pairs = [(add_noise(clean, 0.12), clean), white, bayer, instruments.compressed(white, 85)]
    yield from (("chroma", pair) for pair in (*pairs, instruments.compressed(bayer, 92)))


def scores_of(noisy: np.ndarray, clean: np.ndarray, noise: Noise, other_errors: float) -> np.ndarray:
    """The PSNR all over the grid."""
    trial, scores = Trial(noisy), np.zeros([len(axis) for axis in GRID])
    counts = noise.transform and Counts(trial.steps, trial.steps.image, noise.transform, noisy.min())
    for i, delta in enumerate(GRID[0] * noise.level):
        trial.smooth(delta)
        for (j, mu), (k, softness) in itertools.product(*(enumerate(axis * noise.level) for axis in GRID[1:])):
            image = trial.reconstruct(DEFAULT_VARIANT, 1 / mu, softness**2)
            if counts:
                counts.restore(image)
            scores[i, j, k] = -10 * np.log10(np.mean((image - clean) ** 2) + other_errors)
    return scores


def survey(source: tuple) -> list[tuple[str, list[float], np.ndarray]]:
    """The kind of noise, the traits and the scores of each plane whose noise `auto` recognises."""
    results = []
    for kind, pair in source[0](*source[1:]):
        noisy, clean = (np.atleast_3d(image).transpose(2, 0, 1) for image in pair)
        noises = noises_of(noisy, Options())
        other_errors = 0.15 * np.var(noisy - clean) if kind == "chroma" else 0  # about what the brightness keeps
        for *planes, noise in zip(
            *(to_opponents(x) if len(x) == 3 else x for x in (noisy, clean)), noises, strict=True
        ):
            if noise.kind == kind and not noise.tails:
                traits = [(noise.traits | {"constant": 1})[name] for name in FACTORS[kind]]
                results.append((kind, traits, scores_of(*planes, noise, other_errors)))
    return results


def fit(traits: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, float]:
    """The factors with the best mean PSNR, by gradient ascent, and how far that is below each frame's best."""
    low, high = (np.log([axis[end] for axis in GRID]) for end in (0, -1))
    splines = [ndimage.spline_filter(each, mode="nearest") for each in scores]

    def score(logarithms: np.ndarray) -> np.ndarray:
        places = np.clip((logarithms - low) / (high - low), 0, 1) * (np.array(scores.shape[1:]) - 1)
        pairs = zip(splines, places[:, :, None], strict=True)
        return np.ravel([ndimage.map_coordinates(*pair, mode="nearest", prefilter=False) for pair in pairs])

    mean, spread = np.r_[0, traits[:, 1:].mean(axis=0)], np.r_[1, traits[:, 1:].std(axis=0)]
    standard, weights, rounds = (traits - mean) / spread, np.zeros((len(mean), 3)), 300
    weights[0] = np.log(_START)
    for step in np.linspace(0.03, 0, rounds):
        slopes = [(score(standard @ weights + h) - score(standard @ weights - h)) / 0.1 for h in 0.05 * np.eye(3)]
        gradient = standard.T @ np.transpose(slopes) / len(scores)
        gradient[1:] -= 2 * _RIDGE * weights[1:]
        weights += step * np.sign(gradient)
    logarithms = weights / spread[:, None]
    logarithms[0] -= mean @ logarithms
    return np.exp(logarithms), float(np.mean(scores.max(axis=(1, 2, 3)) - score(standard @ weights)))


def main() -> None:
    with ProcessPoolExecutor() as pool:
        sources = [
            *itertools.product([in_grey], (*CALIBRATION, 1, 2)),
            *itertools.product([under_the_microscope], instruments.SPECIMENS, (0.8, 1.4, 2.4)),
            *itertools.product([in_colour], ("hubble_deep_field", "retina", "stereo_motorcycle"), (1, 2)),
        ]
        cases = list(itertools.chain.from_iterable(pool.map(survey, sources)))
    for model, names in FACTORS.items():
        traits, scores = map(np.array, zip(*(case[1:] for case in cases if case[0] == model), strict=True))
        factors, loss = fit(traits, scores)
        rows = dict(zip(names, map(tuple, factors.round(2).tolist()), strict=True))
        print(f'"{model}": {rows},  # {len(scores)} frames, {loss:.2f} dB below their best on the grid')


if __name__ == "__main__":
    main()
