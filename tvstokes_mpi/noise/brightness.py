"""How the noise's variance grows with brightness: a straight line through bands of equally bright patches."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tvstokes_mpi.noise.patches import ROUNDING, Patches, band, count_in_rows, least_clipped, stable_order
from tvstokes_mpi.workspace import Array

_EDGES = 1 - np.linspace(1, 0, 17) ** 2.2  # of the bands, which are narrower at the bright end
_RANGES = np.array([band(2, 5), band(6, 9), band(10)])  # low, middle and high frequencies
_FEWEST = 9  # patches in a band
_TEXTURED = 1.45  # middle frequencies over high ones, relative to the flattest bands
_ROUGHNESS = 0.05  # how far a real detector's bands may lie off the line, however many patches they have


@dataclass(frozen=True)
class Line:
    """The variance at the highest frequencies is `level + slope * (brightness - centre)`."""

    slope: float
    level: float
    centre: float
    error: float  # the slope's standard error
    span: float  # the largest variance over the smallest, among the bands without texture
    misfit: float  # their typical relative distance from the line, beyond chance
    shortfall: float  # the least ratio of any band to the line; texture could only raise a band
    fall: float  # the flattest bands' middle frequencies over their high ones

    @property
    def rises(self) -> bool:
        return self.slope > 6 * self.error and self.span > 1.4

    @property
    def is_flat(self) -> bool:
        """Whether the spectrum is that of white noise. Texture can grow with brightness too."""
        return self.fall < 1.4

    @property
    def is_level(self) -> bool:
        """Whether all bands have one variance, within about a tenth."""
        return self.span < 1.2 and self.misfit < 0.12 and self.shortfall > 0.8

    @property
    def is_straight(self) -> bool:
        """The more the variance grows, the worse one level would serve, and so the less exact the line must be."""
        if not self.is_flat:
            return self.span > 4 and self.slope > 15 * self.error and self.misfit < 0.15 and self.shortfall > 0.8
        growth = math.log(self.span)
        return self.misfit < 0.02 + 0.14 * growth and self.shortfall > 0.98 - 0.19 * growth


def _bands(patches: Patches) -> Array:
    """Return for each band's calm patches: count, brightness, middle and high power, and the latter's variance."""
    values = patches.values
    powers = patches.weighed(_RANGES)
    lowest, highest = patches.extremes
    usable = powers[2] > (ROUNDING * float(max(-lowest, highest))) ** 2
    if not usable.all():
        usable = powers[2] > (ROUNDING * np.abs(values).max(axis=1, initial=0).astype(float)) ** 2
    order = np.flatnonzero(usable)
    if len(order) < _FEWEST:
        return np.empty((5, 0))
    order = order[least_clipped(count_in_rows(values == highest)[order])]
    order = order[stable_order(patches.means[order])]
    starts, sizes = _cuts(len(order))
    low, middle, high = powers[:, order]
    # At least a third, but all that look like noise: at a few photons, choosing biases what is measured.
    ranked = low.argsort()
    ranked = ranked[np.arange(len(sizes), dtype=np.int8).repeat(sizes)[ranked].argsort(kind="stable")]
    third = low[ranked[starts + sizes // 3]]
    calm = low <= third.repeat(sizes)
    typical = np.add.reduceat(middle * calm, starts) / np.add.reduceat(calm, starts, dtype=float)
    calm = low <= np.maximum(third, 2.2 * typical).repeat(sizes)
    rows = np.add.reduceat(np.array([calm, patches.means[order], middle, high, high * high]) * calm, starts, axis=1)
    rows[1:] /= rows[0]
    rows[4] -= rows[3] ** 2
    return rows


@lru_cache(maxsize=64)
def _cuts(count: int) -> tuple[Array, Array]:
    """Where each band of so many patches starts, and its size."""
    edges = np.unique(np.rint(_EDGES * (count // _FEWEST)).astype(int)) * _FEWEST
    starts = np.concatenate(([0], count - edges[-1] + edges[1:-1]))
    return starts, np.diff(starts, append=count)


def fit(patches: Patches, slope: float | None = None) -> Line | None:
    """Fit variance against brightness by robust weighted least squares. Return None if too few patches vary."""
    count, brightness, middle, variance, spread = _bands(patches)
    if len(count) == 0:
        return None
    chance = np.maximum(2 / np.count_nonzero(band(10)), spread / variance**2) / count  # squared relative errors
    falls = middle / variance
    fall = max(float(np.sort(falls)[len(falls) // 4]), 1)
    good = falls < fall * (_TEXTURED + np.sqrt(chance))
    x, y = brightness[good], variance[good]
    points = np.array([x, y]).T
    tolerance = chance[good] + _ROUGHNESS**2
    expected = y
    off = np.zeros(len(y))
    for _ in range(4):
        weights = 1 / (tolerance + off / 6) / expected**2
        centre, level = ((weights @ points) / weights.sum()).tolist()
        distance = x - centre
        leverage = max(float(weights @ distance**2), 1e-300)
        rise = float(weights @ (distance * (y - level))) / leverage if slope is None else slope
        expected = np.maximum(level + rise * distance, y / 2)
        off = np.log(y / expected) ** 2
    excess = ((level + rise * (brightness - centre)) / variance / (1 + 2 * np.sqrt(chance))).max()
    return Line(
        rise,
        level,
        centre,
        error=leverage**-0.5,
        span=float(expected.max() / expected.min()),
        misfit=math.sqrt(max((off - chance[good]).sum() / len(off), 0)),
        shortfall=1 / float(excess),
        fall=fall,
    )
