"""The level of white noise in an image, from a sample of small patches."""

import numpy as np

from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import ROUNDING, count_clipped, dct_matrix, least_clipped
from tvstokes_mpi.workspace import Array

_CALM_SHARE = 0.1
_FEWEST = 16
_BANDS = 8
_UNEVEN = 1.2  # more than the bands of evenly noisy images scatter
_HIGH_BAND = 0.7  # where it starts, as a share of the highest sum of the two frequencies


def assess(patches: Array, sigma: float | None = None, clipped: Array | None = None) -> Noise:
    """`patches` is (count, height, width), NaN allowed. Unless given, `sigma` is estimated, as 0 if none shows.

    `clipped` counts each patch's pixels at an extreme, where that does not show in the patches themselves.
    """
    usable = ~_has_blank(patches) & np.isfinite(patches).all(axis=(1, 2))
    patches = patches[usable]
    if len(patches) == 0:
        return Noise("white", sigma or 0.0)
    clipped = count_clipped([patches]) if clipped is None else clipped[usable]
    sigma = sigma or _estimate_sigma(patches[least_clipped(clipped)])
    noise_share = np.mean(np.minimum(sigma / patches.std(axis=(1, 2), ddof=1, dtype=np.float64), 2) ** 2)
    return Noise("white", sigma, {"detail": max(1 - float(noise_share), 0.0)})


def _estimate_sigma(patches: Array) -> float:
    """In the DCT of a patch, white noise gives every coefficient an independent share of the same variance.

    So the low frequencies can pick the calmest patches, and the high ones still measure those without bias.
    """
    _, height, width = patches.shape
    power = dct_matrix(height) @ patches @ dct_matrix(width).T
    power **= 2
    frequency = np.add.outer(np.arange(height), np.arange(width))
    high = frequency >= _HIGH_BAND * frequency.max()
    texture, noise = power[:, ~high & (frequency > 0)].sum(axis=1), power[:, high].mean(axis=1)
    calm = _calmest(texture, np.arange(len(patches)))
    sigma = float(np.sqrt(noise[calm].mean()))
    if sigma < ROUNDING * np.abs(patches[calm]).max():
        return 0.0

    # Where noise grows with brightness, the calmest patches are merely the darkest. So ask each band of
    # brightness too, but believe only those whose calmest patches have the flat spectrum of noise.
    by_brightness = np.argsort(patches.mean(axis=(1, 2)), kind="stable")
    bands = [_calmest(texture, band) for band in np.array_split(by_brightness, _BANDS) if len(band) >= 2 * _FEWEST]
    low_count = np.count_nonzero(~high) - 1
    levels = [np.sqrt(noise[band].mean()) for band in bands if texture[band].mean() < low_count * noise[band].mean()]
    typical = float(np.median(levels)) if len(levels) >= _BANDS // 2 else 0.0
    return typical if typical > _UNEVEN * sigma else sigma


def _calmest(texture: Array, among: Array) -> Array:
    return among[np.argsort(texture[among], kind="stable")[: max(int(_CALM_SHARE * len(among)), _FEWEST)]]


def _has_blank(patches: Array) -> Array:
    """Whether a patch has a constant row, column or 3 x 3 square, as padding and masks do and noise does not."""
    _, height, width = patches.shape
    along, across = patches[:, :, 1:] == patches[:, :, :-1], patches[:, 1:] == patches[:, :-1]
    blank = along.all(axis=(1, 2)) & across.all(axis=(1, 2))
    if width > 3:
        blank |= along.all(axis=2).any(axis=1)
    if height > 3:
        blank |= across.all(axis=1).any(axis=1)
    triples, stacked = along[:, :, 1:] & along[:, :, :-1], (across[:, 1:] & across[:, :-1])[:, :, 2:]
    return blank | (triples[:, 2:] & triples[:, 1:-1] & triples[:, :-2] & stacked).any(axis=(1, 2))
