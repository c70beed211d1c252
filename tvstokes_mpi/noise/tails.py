"""Noise with heavy tails: telling it, and clipping it.

The solver takes whatever stands out for an edge, and would leave such pixels as specks. Light that came through a lens
is no speck. A spot with a Gaussian's sigma of 0.6 pixels gives half its height to its two neighbours along each axis,
wherever it lies, a line goes on to both sides, and in fine print or the like several neighbours stand out too.
So a pixel may stand out as far as its neighbours bear it out.
"""

import math
from functools import reduce
from itertools import chain

import numpy as np

from tvstokes_mpi.noise.patches import PATCH, Patches, band, count_in_rows, quantile_of
from tvstokes_mpi.workspace import Array

REACH = 2  # pixels; no halo is shallower

_AT_ONCE = 1 << 15  # pixels; each takes some thirty temporary values
_FAR = 3.0  # sigmas, beyond which a pixel counts for the weight of the tails
_GAUSSIAN_SHARE = 0.0025  # of the pixels that lie so far out by chance
_GAUSSIAN_MEDIAN = 0.6745  # of the distance from the mean, in sigmas
_NO_LIMIT, _LEAST_LIMIT = 4.0, 1.4  # sigmas
# A pixel may have `_SPOT` times the sum of its two neighbours along an axis, less `_DOUBT` sigmas. The sharpest spot
# needs half that factor. The rest lets clear spots through whole, while the neighbours' own noise bears out nothing.
_SPOT, _DOUBT = 4.0, 5.0


def weight_of(patches: Patches, sigma: float) -> float:
    """Return the share of pixels that stand out alone in the flatter patches, over that in Gaussian noise."""
    slopes = patches.weighed(band(1, 2))
    flat = np.flatnonzero(slopes <= quantile_of(slopes, 2 / 3))
    far = _count_far(patches.values[flat], sigma)
    by_chance = _GAUSSIAN_SHARE * len(flat) * (PATCH - 2) ** 2
    return far / (by_chance + math.sqrt(by_chance))


def _count_far(values: Array, sigma: float) -> int:
    """Count the pixels that stand out alone in some patches, without their rims."""
    ordered = np.sort(values)
    medians = _middles(ordered)
    has_far_pixel = np.maximum(ordered[:, -1:] - medians, medians - ordered[:, :1])[:, 0] > _FAR * sigma
    values = values[has_far_pixel] - medians[has_far_pixel]
    # Texture widens the spread of a whole patch, which a few far pixels do not.
    values /= np.maximum(_middles(np.sort(np.abs(values))) / _GAUSSIAN_MEDIAN, sigma)
    values = values[count_in_rows(np.abs(values) > _FAR) > 0]
    return sum(map(_count_lone, np.array_split(values, values.size // _AT_ONCE + 1)))


def _count_lone(values: Array) -> int:
    """The `values` are in sigmas from each patch's median."""
    squares = np.ascontiguousarray(values.T).reshape(PATCH, PATCH, len(values))
    heights = squares[1:-1, 1:-1]
    upper, lower = _borne_out(squares, 0.0, 1.0)
    return int(np.count_nonzero((heights > upper + _FAR) | (heights < lower - _FAR)))


def _middles(ordered: Array) -> Array:
    """Return the median of each sorted row, as a column."""
    middle = ordered.shape[1] // 2
    return np.asarray(ordered[:, middle - 1, None] + ordered[:, middle, None]) / 2


def limit_for(weight: float, has_many_spikes: bool) -> float | None:
    """Return the sigmas at which lone pixels are clipped: the fewer the heavier the tails, and None for Gaussian ones.

    Spikes are tails too, though the `weight` is measured without them.
    """
    limit = _LEAST_LIMIT + (_NO_LIMIT - _LEAST_LIMIT) * np.exp(-(weight - 1.5) / 0.5)
    if has_many_spikes:
        limit = min(limit, _FAR)
    return round(float(limit), 2) if limit < _NO_LIMIT else None


def clipped(values: Array, sigma: float, limit: float) -> Array:
    """The values but for a rim of `REACH` pixels, clipped to `limit` sigmas of what their surroundings bear out."""
    result = np.empty_like(values[REACH:-REACH, REACH:-REACH])
    rows = max(_AT_ONCE // values.shape[1], 1)
    for top in range(0, len(result), rows):
        result[top : top + rows] = _clipped_strip(values[top : top + rows + 2 * REACH], sigma, limit)
    return result


def _clipped_strip(values: Array, sigma: float, limit: float) -> Array:
    width = 2 * REACH + 1
    along = _median_of_five(*(values[:, n : n + values.shape[1] - width + 1] for n in range(width)))
    median = _median_of_five(*(along[n : n + len(along) - width + 1] for n in range(width)))
    upper, lower = _borne_out(values[1:-1, 1:-1], median, sigma)
    return np.asarray(values[REACH:-REACH, REACH:-REACH].clip(lower - limit * sigma, upper + limit * sigma))


def _borne_out(values: Array, ground: Array | float, sigma: float) -> tuple[Array, Array]:
    """The highest and the lowest value that its eight neighbours account for, in each pixel but the rim's."""

    def beside(y: int, x: int) -> Array:
        return values[1 + y : values.shape[0] - 1 + y, 1 + x : values.shape[1] - 1 + x]

    pairs = [(beside(y, x) - ground, beside(-y, -x) - ground) for y, x in ((0, 1), (1, 0), (1, 1), (1, -1))]
    along_x = pairs[0][0] + pairs[0][1]
    along_y = pairs[1][0] + pairs[1][1]
    busy = _SPOT * (_third_largest([np.abs(each) for each in chain(*pairs)]) - _FAR * sigma)
    bounds = []
    for sign, most, least in (1, np.maximum, np.minimum), (-1, np.minimum, np.maximum):
        spot = least(along_x, along_y)
        line = reduce(most, (least(*pair) for pair in pairs))
        support = sign * _SPOT * most(spot, line) - _DOUBT * sigma
        support = np.maximum(support, busy)
        bounds.append(ground + sign * np.maximum(support, 0))
    return bounds[0], bounds[1]


def _third_largest(arrays: list[Array]) -> Array:
    """Return the third largest value in each place, for arrays that are not negative."""
    first = second = third = np.zeros_like(arrays[0])
    for each in arrays:
        third = np.maximum(third, np.minimum(second, each))
        second = np.maximum(second, np.minimum(first, each))
        first = np.maximum(first, each)
    return third


def _median_of_five(a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    """Neither the least nor the greatest of the first four can be it."""
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.asarray(np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e)))
