"""The level of white noise in an image, from a sample of small patches."""

import math
import statistics
from functools import cache

import numpy as np

from tvstokes_mpi.noise.patches import (
    ROUNDING,
    count_clipped,
    count_in_rows,
    least_clipped,
    means_of,
    power_of,
    stable_order,
)
from tvstokes_mpi.workspace import Array

_CALM_SHARE = 0.1
_FEWEST = 16
_BANDS = 8
_UNEVEN = 1.2  # more than the bands of evenly noisy images scatter
_HIGH_BAND = 0.7  # where it starts, as a share of the highest sum of the two frequencies


class Squares:
    """Patches on a lattice, for the level of white noise. `patches` is (count, height, width), NaN allowed.

    `clipped` counts each patch's pixels at an extreme, where that does not show in the patches themselves.
    """

    def __init__(self, patches: Array, clipped: Array | None = None) -> None:
        usable = ~_has_blank(patches)
        if not np.isfinite(patches.sum()):
            usable &= np.isfinite(patches).all(axis=(1, 2))
        if not usable.all():
            patches = patches[usable]
            clipped = None if clipped is None else clipped[usable]
        self._patches = patches
        self._clipped = clipped
        count, height, width = patches.shape
        if count:
            power = power_of(patches.reshape(count, -1), height, width)
            sums = _ranges(height, width).astype(power.dtype) @ power.T
            self._texture, self._noise, self._variance = sums.astype(float)

    def sigma(self) -> float:
        """0 if no noise shows."""
        if len(self._patches) == 0:
            return 0.0
        clipped = count_clipped([self._patches]) if self._clipped is None else self._clipped
        return _estimate_sigma(self._patches, np.flatnonzero(least_clipped(clipped)), self._texture, self._noise)

    def traits(self, sigma: float) -> dict[str, float]:
        """The only one that the defaults for white noise go by."""
        if len(self._patches) == 0:
            return {}
        noise_share = np.minimum(sigma**2 / np.maximum(self._variance, 1e-300), 4).mean()
        return {"detail": max(1 - float(noise_share), 0.0)}


@cache
def _ranges(height: int, width: int) -> Array:
    """Weights for the sum over the low frequencies, the mean over the high ones, and the pixels' variance."""
    frequency = np.add.outer(np.arange(height), np.arange(width)).ravel()
    high = frequency >= _HIGH_BAND * frequency.max()
    return np.array([~high & (frequency > 0), high / high.sum(), (frequency > 0) / (frequency.size - 1)])


def _estimate_sigma(patches: Array, among: Array, texture: Array, noise: Array) -> float:
    """Estimate sigma from the calmest patches.

    White noise gives every DCT coefficient an independent value of one variance.

    So the low frequencies can pick the calmest patches, and the high ones still measure those without bias.
    """
    calm = _calmest(texture, among)
    sigma = math.sqrt(noise[calm].sum() / len(calm))
    if sigma < ROUNDING * np.abs(patches[calm]).max():
        return 0.0
    if len(among) < _BANDS * (2 * _FEWEST - 1):
        return sigma

    # Where noise grows with brightness, the calmest patches are merely the darkest. So ask each band of
    # brightness too, but believe only those whose calmest patches have the flat spectrum of noise.
    means = means_of(patches.reshape(len(patches), -1))
    by_brightness = among[stable_order(means[among])]
    low_frequencies = _ranges(*patches.shape[1:])[0].sum()
    levels = []
    for band in np.array_split(by_brightness, _BANDS):
        if len(band) < 2 * _FEWEST:
            continue
        calm = _calmest(texture, band)
        if texture[calm].sum() < low_frequencies * noise[calm].sum():
            levels.append(math.sqrt(noise[calm].sum() / len(calm)))
    typical = statistics.median(levels) if len(levels) >= _BANDS // 2 else 0.0
    return typical if typical > _UNEVEN * sigma else sigma


def _calmest(texture: Array, among: Array) -> Array:
    return among[stable_order(texture[among])[: max(int(_CALM_SHARE * len(among)), _FEWEST)]]


def _has_blank(patches: Array) -> Array:
    """Whether a patch has a constant row, column or 3 x 3 square, as padding and masks do and noise does not."""
    count, height, width = patches.shape
    if min(height, width) < 4 or count == 0:
        return _is_blank_somewhere(patches)
    # Comparing along the whole sample at once is far quicker, and leaves few patches to look at.
    flat = patches.ravel()
    found = np.zeros(patches.size, bool)
    for step in (1, width):
        equal = flat[step:] == flat[:-step]
        found[: -2 * step] |= equal[step:] & equal[:-step]
    blank = count_in_rows(found.reshape(count, -1)) > 0
    if blank.any():
        blank[blank] = _is_blank_somewhere(patches[blank])
    return blank


def _is_blank_somewhere(patches: Array) -> Array:
    _, height, width = patches.shape
    along, across = patches[:, :, 1:] == patches[:, :, :-1], patches[:, 1:] == patches[:, :-1]
    blank = along.all(axis=(1, 2)) & across.all(axis=(1, 2))
    if width > 3:
        blank |= along.all(axis=2).any(axis=1)
    if height > 3:
        blank |= across.all(axis=1).any(axis=1)
    triples, stacked = along[:, :, 1:] & along[:, :, :-1], (across[:, 1:] & across[:, :-1])[:, :, 2:]
    return blank | (triples[:, 2:] & triples[:, 1:-1] & triples[:, :-2] & stacked).any(axis=(1, 2))
