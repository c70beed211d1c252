"""Fit the line that chooses the size of the refinement's blocks, and print it for noise/blocks.py.

Each frame is refined with both sizes. It uses the calibration pictures and simulated specimens only.
"""

import itertools
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize

from toolkit import instruments
from toolkit.common import CALIBRATION, add_noise, centre, picture, psnr
from tvstokes_mpi import denoise
from tvstokes_mpi.noise import blocks

SIDE = 288
RIDGE = 0.01


def scenes() -> Iterator[np.ndarray]:
    for name, zoom in itertools.product(CALIBRATION, (1, 1.6, 3)):
        enlarged = ndimage.zoom(centre(picture(name), int(SIDE / zoom) + 3), zoom)
        yield centre(enlarged, SIDE).clip(0, 1)
    for kind, blur in itertools.product(instruments.SPECIMENS, (0.7, 1.2, 2.2)):
        yield instruments.specimen(kind, (SIDE, SIDE), blur, seed=7)
    for seed in (1, 2):
        yield instruments.parts((SIDE, SIDE), seed)


def frames(clean: np.ndarray) -> Iterator[instruments.Pair]:
    for sigma in (0.02, 0.1):
        yield add_noise(clean, sigma), clean
    for peak in (10, 200):
        yield instruments.photons(clean, peak)
    yield instruments.filtered(clean, 0.05, (0.7, 0.7))


def measure(clean: np.ndarray) -> list[tuple[float, float, float]]:
    """For each frame of a scene: its sharpness, its fullness, and the decibels that large blocks gain."""
    rows = []
    for noisy, truth in frames(clean):
        scores = []
        for side in (blocks.SMALL, blocks.LARGE):
            with patch.object(blocks, "block_side", return_value=side) as choice:
                scores.append(psnr(denoise(noisy, refine=True).image, truth))
        if choice.called and (structure := choice.call_args.args[0]):
            rows.append((structure.sharpness, structure.fullness, scores[1] - scores[0]))
    return rows


def main() -> None:
    with ProcessPoolExecutor() as pool:
        sharpness, fullness, gains = np.concatenate(list(pool.map(measure, scenes()))).T
    terms = np.array([np.ones(len(gains)), fullness, -sharpness])

    def loss(weights: np.ndarray) -> float:
        """The logistic one, with each frame weighed by what is at stake."""
        return np.abs(gains) @ np.logaddexp(0, -np.sign(gains) * (weights @ terms)) + RIDGE * weights @ weights

    weights = minimize(loss, np.zeros(3)).x
    chosen = gains * (weights @ terms > 0)
    print(f"_OFFSET, _SLOPE = {weights[0] / weights[2]:.2f}, {weights[1] / weights[2]:.2f}")
    print(f"On {len(gains)} frames it gains {chosen.mean():.2f} dB over small blocks; at worst {chosen.min():.2f}.")
    print(f"Large blocks throughout gain {gains.mean():.2f}, and the better of both {gains.clip(0).mean():.2f}.")


if __name__ == "__main__":
    main()
