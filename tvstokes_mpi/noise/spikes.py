"""Taking spikes out of a sample: hot and dead pixels, and the spots that gamma rays leave.

Means of squares go by the highest values, so a few spikes in most patches would pass for the noise. A spike is told by
its patch's quartiles, which hold until a quarter of the pixels are spikes.
"""

from dataclasses import replace

import numpy as np

from tvstokes_mpi.noise import brightness
from tvstokes_mpi.noise.patches import PATCH, filled
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.workspace import Array

_MANY = 0.002  # of the pixels

# In interquartile ranges from the median, of which one is 1.35 sigmas of Gaussian noise.
_SURE, _LIKELY = 6.0, 3.5
_HEAVY = 0.25  # the spikes' total height for each pixel, from which they weigh on the solver's gap as the noise does
_HEAVY_IF_MANY = 0.025  # below this, they are just the tails of the noise
_TOWERING = 1000  # times the range of the rest; float32 then runs short of digits for the noise
_LIKELY_PHOTON, _HIGHEST_PHOTON = 10, 100  # heights of single photons over read noise: in any camera, and with a gain


class _Quartiles:
    """The median and the interquartile range of each row. NaN counts as the highest."""

    def __init__(self, rows: Array) -> None:
        ordered = np.sort(rows)
        quarter = rows.shape[1] // 4
        self.median = ordered[:, 2 * quarter]
        self.spread = ordered[:, 3 * quarter] - ordered[:, quarter]
        self.farthest = np.fmax(ordered[:, -1] - self.median, self.median - ordered[:, 0])


def are_many(share: float | None) -> bool:
    """Return whether this share of spikes among the pixels is more than a few strays."""
    return share is not None and share >= _MANY


def without_spikes(sample: Sample) -> Sample:
    """Return the sample with any spikes replaced, if they are many or high. Otherwise return it as it is."""
    if not len(sample.scattered[0]):
        return sample
    heights = []
    extent = 0.0
    for rows in sample.scattered:
        quartiles = _Quartiles(rows)
        heights.append(_heights_of_lone_pixels(rows, quartiles))
        extent = max(extent, float((np.abs(quartiles.median) + _SURE * quartiles.spread).max()))
    found = np.concatenate(heights)
    pixels = len(heights) * len(sample.scattered[0]) * (PATCH - 2) ** 2
    share = len(found) / pixels
    is_towering = 0 < extent * _TOWERING < 1  # the image's own extreme is 1
    if not is_towering:
        weight = float(np.abs(found).sum()) / pixels
        if weight < (_HEAVY_IF_MANY if are_many(share) else _HEAVY):
            return sample
        if _are_photons(found, sample):
            return sample

    mended = sample.changed(cleaned)
    largest = max(float(np.nanmax(np.abs(each), initial=0)) for each in (*mended.scattered, *mended.lattice)) or 1.0
    mended = mended.changed(lambda values: values / largest)
    return replace(mended, scale=sample.scale * largest, spikes=share, had_towering_spikes=is_towering)


def _heights_of_lone_pixels(rows: Array, quartiles: _Quartiles) -> Array:
    """Return the height of each spike within a patch's rim, in interquartile ranges. Lines and corners are none."""
    chosen = (quartiles.farthest > _SURE * quartiles.spread) & (quartiles.spread > 0)
    if not chosen.any():
        return np.zeros(0)
    squares = (rows[chosen] - quartiles.median[chosen, None]).reshape(-1, PATCH, PATCH)
    spreads = quartiles.spread[chosen].astype(np.float64)
    n, y, x = np.nonzero(np.abs(squares[:, 1:-1, 1:-1]) > _SURE * spreads[:, None, None])
    around = np.array([squares[n, y + dy, x + dx] for dy in range(3) for dx in range(3)], np.float64)
    is_raised = around / around[4] > 0.4
    is_on_line = (is_raised[:4] & is_raised[:4:-1]).any(axis=0)
    is_lone = ~is_on_line & (is_raised.sum(axis=0) <= 3)
    if is_lone.sum() > _MANY * len(rows):  # which is too few to matter
        is_lone &= np.abs(around[4]) > _LIKELY * _strongest_noise(rows)
    return np.asarray((around[4] / spreads[n])[is_lone])


def _strongest_noise(rows: Array) -> float:
    """Return the interquartile range of the noise where it is strong. In the dark, a photon is like a spike."""
    squares = rows.reshape(-1, PATCH, PATCH)
    steps = np.abs(squares[:, 1:] - squares[:, :-1]).reshape(len(rows), -1)
    return float(np.quantile(_Quartiles(steps).median, 0.9)) * 2**0.5


def _are_photons(heights: Array, sample: Sample) -> bool:
    """Return whether these are single photons over a detector's read noise, and so the picture itself.

    Those make the variance grow with the brightness. So do spikes, but they are mostly higher, and fall evenly.
    """
    line = brightness.fit(sample.pooled)
    if line is None or not line.rises or line.level > line.slope**2 or np.mean(heights > 0) < 0.9:
        return False
    if not _LIKELY_PHOTON < np.median(heights) < _HIGHEST_PHOTON:
        return bool(np.median(heights) < _HIGHEST_PHOTON)
    windows = sample.windows[0]
    side = windows.shape[1] // 2
    quarters = windows.reshape(-1, 2, side, 2, side).swapaxes(2, 3).reshape(-1, side * side)
    quarters = quarters[np.isfinite(quarters).all(axis=1)]
    if not len(quarters):
        return False
    quartiles = _Quartiles(quarters)
    counts = np.count_nonzero(quarters > (quartiles.median + line.slope / 3)[:, None], axis=1)
    return bool(counts.var() > 3 * counts.mean() + (0.3 * counts.mean()) ** 2)


def cleaned(values: Array) -> Array:
    """Return a copy of some patches, windows or cubes in which each spike is the mean of its other neighbours."""
    if values.ndim == 2:
        return cleaned(values.reshape(-1, PATCH, PATCH)).reshape(values.shape)
    height, width = values.shape[-2:]
    if height % PATCH or width % PATCH or not len(values):
        return values
    by_patch = values.reshape(-1, height // PATCH, PATCH, width // PATCH, PATCH).swapaxes(2, 3)
    rows = by_patch.reshape(-1, PATCH**2).copy()
    quartiles = _Quartiles(rows)
    is_judged = quartiles.spread > 0
    if is_judged.any():
        # Where a quarter of a patch is spikes, its own spread is as high as they are.
        spreads = np.minimum(quartiles.spread, _TOWERING * np.median(quartiles.spread[is_judged]))
        is_spike = is_judged[:, None] & (np.abs(rows - quartiles.median[:, None]) > _LIKELY * spreads[:, None])
        mended = filled(np.where(is_spike, np.nan, rows).reshape(-1, PATCH, PATCH))
        np.copyto(rows, mended.reshape(rows.shape), where=is_spike)
    return np.asarray(rows.reshape(by_patch.shape).swapaxes(2, 3).reshape(values.shape))
