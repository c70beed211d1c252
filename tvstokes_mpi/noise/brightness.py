"""How the noise's variance grows with brightness: a straight line through bands of equally bright patches."""

import math
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.noise.patches import ROUNDING, Patches, band, least_clipped
from tvstokes_mpi.workspace import Array

_EDGES = 1 - np.linspace(1, 0, 17) ** 2.2  # of the bands, which are narrower at the bright end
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
    def is_straight(self) -> bool:
        """The more the variance grows, the worse one level would serve, and so the less exact the line must be."""
        if not self.is_flat:
            return self.span > 4 and self.slope > 15 * self.error and self.misfit < 0.15 and self.shortfall > 0.8
        growth = math.log(self.span)
        return self.misfit < 0.02 + 0.14 * growth and self.shortfall > 0.98 - 0.19 * growth


def _bands(patches: Patches) -> Array:
    """For the calm patches of each band: their count, brightness, middle and high power, and the latter's variance."""
    values = patches.values
    low, middle, high = (patches.power @ np.transpose([band(2, 5), band(6, 9), band(10)])).T
    usable = np.flatnonzero(high > (ROUNDING * np.abs(values).max(axis=1, initial=0).astype(float)) ** 2)
    if len(usable) < _FEWEST:
        return np.empty((5, 0))
    usable = usable[least_clipped(np.count_nonzero(values == values.max(), axis=1)[usable])]
    order = usable[np.argsort(patches.means[usable], kind="stable")]
    edges = np.unique(np.rint(_EDGES * (len(order) // _FEWEST)).astype(int)) * _FEWEST
    rows = []
    for members in np.split(order, len(order) - edges[-1] + edges[1:-1]):
        # At least a third, but all that look like noise: at a few photons, choosing biases what is measured.
        third = np.partition(low[members], len(members) // 3)[len(members) // 3]
        calm = members[low[members] <= max(third, 2.2 * middle[members[low[members] <= third]].mean())]
        rows.append((len(calm), patches.means[calm].mean(), middle[calm].mean(), high[calm].mean(), high[calm].var()))
    return np.transpose(rows)


def fit(patches: Patches, slope: float | None = None) -> Line | None:
    """By weighted least squares, which stray bands pull on little. None if too few patches vary."""
    count, brightness, middle, variance, spread = _bands(patches)
    if len(count) == 0:
        return None
    chance = np.maximum(2 / np.count_nonzero(band(10)), spread / variance**2) / count  # squared relative errors
    falls = middle / variance
    fall = max(float(np.sort(falls)[len(falls) // 4]), 1)
    good = falls < fall * (_TEXTURED + np.sqrt(chance))
    x, y, tolerance = brightness[good], variance[good], chance[good] + _ROUGHNESS**2
    expected, off = y, np.zeros_like(y)
    for _ in range(4):
        weights = 1 / (tolerance + off / 6) / expected**2
        centre, level = (float(np.average(each, weights=weights)) for each in (x, y))
        leverage = max(float(weights @ (x - centre) ** 2), 1e-300)
        rise = float(weights @ ((x - centre) * (y - level))) / leverage if slope is None else slope
        expected = np.maximum(level + rise * (x - centre), y / 2)
        off = np.log(y / expected) ** 2
    excess = np.max((level + rise * (brightness - centre)) / variance / (1 + 2 * np.sqrt(chance)))
    return Line(
        rise,
        level,
        centre,
        error=leverage**-0.5,
        span=float(expected.max() / expected.min()),
        misfit=math.sqrt(max(np.mean(off - chance[good]), 0)),
        shortfall=1 / float(excess),
        fall=fall,
    )
