"""Small squares of an image and their DCTs, from which all statistics of the noise come."""

import itertools
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np

from tvstokes_mpi.workspace import Array

PATCH = 8
PATCHES = 4096
ROUNDING = 4 * float(np.finfo(np.float32).eps)  # relative noise below this is none

_NEARLY_ALL, _FEWEST_SLOPES = 0.9, 32

ALONG_Y, ALONG_X = np.divmod(np.arange(PATCH**2), PATCH)  # the frequencies of each coefficient of a patch
FREQUENCY = ALONG_Y + ALONG_X


@cache
def band(lowest: int, highest: int = 2 * PATCH) -> Array:
    """Weights that take the mean over the coefficients whose two frequencies add up to something in this range."""
    inside = (lowest <= FREQUENCY) & (highest >= FREQUENCY)
    return inside / inside.sum()


def dct_matrix(size: int) -> Array:
    """The orthonormal DCT-II."""
    k = np.arange(size)[:, None]
    return np.cos(np.pi * k * (k.T + 0.5) / size) * np.sqrt(np.where(k == 0, 1, 2) / size)


@cache
def _basis(height: int, width: int, dtype: np.dtype[Any]) -> Array:
    """What takes a row of a patch's pixels to that of its DCT coefficients."""
    return np.ascontiguousarray(np.kron(dct_matrix(height), dct_matrix(width)).T, dtype)


def _coefficients_of(values: Array, height: int, width: int) -> Array:
    """Taking a pixel off first keeps the digits of faint noise, and makes a blank patch exactly 0."""
    coefficients = (values - values[:, :1]) @ _basis(height, width, values.dtype)
    coefficients[:, 0] = 0
    return np.asarray(coefficients)


def power_of(values: Array, height: int, width: int) -> Array:
    """The squares of each patch's DCT coefficients."""
    coefficients = _coefficients_of(values, height, width)
    return np.square(coefficients, out=coefficients)


def _take_off_common_slope(coefficients: Array) -> None:
    """Noise tilts a patch one way as often as the other. A slope that nearly all share belongs to the picture."""
    for along in (np.s_[1:PATCH], np.s_[PATCH::PATCH]):
        slopes = coefficients[:, along][:, 0]
        majority = max(np.count_nonzero(slopes > 0), np.count_nonzero(slopes < 0))
        if majority > max(_NEARLY_ALL * len(slopes), _FEWEST_SLOPES):
            ramp = dct_matrix(PATCH)[1:] @ np.arange(PATCH)
            coefficients[slopes != 0, along] -= np.median(slopes) * ramp / ramp[0]


def means_of(values: Array) -> Array:
    """The mean of each patch, in float64, so that patches with equal counts stay equal."""
    return np.asarray(np.einsum("ij->i", values, dtype=np.float64) / values.shape[1])


def count_in_rows(found: Array) -> Array:
    """The same as `found.sum(axis=1)`, but quick where little is found."""
    return np.bincount(np.flatnonzero(found) // found.shape[1], minlength=len(found))


def quantile_of(values: Array, share: float) -> Array:
    """Return `np.quantile` along the last axis, which for a few thousand values is mostly overhead."""
    ordered = np.sort(values)
    below, fraction = divmod(share * (values.shape[-1] - 1), 1)
    low, high = ordered[..., int(below)], ordered[..., int(below) + (fraction > 0)]
    return np.asarray(low + (high - low) * fraction)


def stable_order(values: Array) -> Array:
    """A stable argsort. The other kind is many times quicker, and the same where there are no ties."""
    order = values.argsort()
    ordered = values[order]
    return values.argsort(kind="stable") if (ordered[1:] == ordered[:-1]).any() else order


class Patches:
    """Squares of 8 x 8 pixels, and their statistics. `values` has a row of 64 pixels for each."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def means(self) -> Array:
        return means_of(self.values)

    @cached_property
    def power(self) -> Array:
        """The squares of the DCT coefficients, but 0 for the constant one. White noise gives each its variance."""
        coefficients = _coefficients_of(self.values, PATCH, PATCH)
        _take_off_common_slope(coefficients)
        return np.square(coefficients, out=coefficients)

    def weighed(self, weights: Array) -> Array:
        """`weights @ power` for each patch, in float64."""
        unit = weights.max()
        return np.multiply((weights / unit).astype(self.power.dtype) @ self.power.T, unit, dtype=np.float64)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        return (self.values.min(), self.values.max()) if len(self) else (0.0, 0.0)

    @cached_property
    def varying(self) -> Array:
        return self.weighed(band(1)) > 0

    def only(self, wanted: Array) -> "Patches":
        if wanted.all():
            return self
        chosen = Patches(self.values[wanted])
        chosen.power = self.power[wanted]
        return chosen

    @cached_property
    def unmasked(self) -> Array:
        """Which patches have no padding, mask or saturation: under a row of pixels at an extreme or blank value."""
        marks = set(self.extremes)
        if not self.varying.all():
            blanks, counts = np.unique(self.values[~self.varying, 0], return_counts=True)
            marks.update(blanks[counts > max(counts.sum() / 4, len(self) / 200)])
        return np.logical_and.reduce([count_in_rows(self.values == mark) < PATCH for mark in marks])


def count_clipped(channels: list[Array]) -> Array:
    """How many pixels of each patch lie at the sample's extremes, in the mean over the channels."""
    low, high = (reduce(end, (end.reduce(each, axis=None) for each in channels)) for end in (np.fmin, np.fmax))
    counts = [count_in_rows(((each == low) | (each == high)).reshape(len(each), -1)) for each in channels]
    return reduce(np.add, counts) // len(channels)


def least_clipped(clipped: Array) -> Array:
    """Which patches to believe, given the count of each one's pixels at an extreme, where clipping hides the noise."""
    return clipped <= max(np.sort(clipped)[len(clipped) // 4], 1)


def filled(squares: Array) -> Array:
    """Return a copy of some patches in which each NaN is the mean of its known neighbours, grown inwards."""
    squares = squares.copy()
    for _ in range(PATCH // 2):
        n, y, x = np.nonzero(np.isnan(squares))
        if not len(n):
            break
        sums = np.zeros(len(n), squares.dtype)
        counts = np.zeros(len(n), squares.dtype)
        for dy, dx in itertools.product((-1, 0, 1), repeat=2):
            beside = squares[n, np.clip(y + dy, 0, squares.shape[1] - 1), np.clip(x + dx, 0, squares.shape[2] - 1)]
            sums += np.nan_to_num(beside)
            counts += ~np.isnan(beside)
        squares[n, y, x] = sums / np.where(counts > 0, counts, np.nan)
    return squares
