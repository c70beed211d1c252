"""The noise's level in bands of equally bright patches, and a smooth curve through those."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvstokes_mpi.noise import rings
from tvstokes_mpi.noise.curve import Curve
from tvstokes_mpi.noise.patches import PATCH, Patches, band, quantile_of, stable_order
from tvstokes_mpi.workspace import Array

_MOST_BANDS, _PER_BAND = 14, 70  # the latter in patches, on average
_BY_RANK = 0.6  # the rest of a band's width is in brightness, as bright ground is often rare
_LEAST_ERROR = 0.05
_CAUTION = 1.0  # errors by which a band is taken lower; texture often goes with brightness, and would fake a curve
_ROUNDS = 6
_REDDER = 0.6  # in the logarithm of the middle frequencies over the finest; real noise varies less with brightness
_MOST_ERROR, _SLACK = 0.3, 0.15  # that a band's level may exceed its bound by, for the quietest's error and for chance
# How far the logarithm of the variance is expected to move over one sigma of brightness, and to bend from band to band.
_DRIFT, _BEND = 0.3, 0.1


@dataclass(frozen=True)
class Bands:
    """The noise in bands of brightness: each one's mean, its patches, and its variance's logarithm with the error."""

    brightness: Array
    counts: Array
    power: Array
    error: Array
    excess: float  # by how much their levels were lowered for texture, in the mean
    is_plain: Array  # for each patch: whether its band is about as free of texture as the quietest

    @cached_property
    def smoothed(self) -> Array:
        """The logarithms of the variances, each drawn towards its neighbours' by as much as it is uncertain."""
        return _smoothed(self)


def measure(patches: Patches) -> Bands | None:
    """Measure the noise in each band. None if there are too few patches for two."""
    order = stable_order(patches.means)
    sets = np.split(order, cuts(patches.means[order]))
    if len(sets) < 2:
        return None
    found = rings.measure_each([patches.power[chosen] for chosen in sets])
    errors = np.hypot([each.error for each in found], _LEAST_ERROR)
    power = np.array([each.power - _CAUTION * each.error for each in found])

    # All bands share one spectrum, so each ring is a witness of a band's level.
    weights = errors**-2
    levels = np.zeros(len(sets))
    for _ in range(3):
        spectrum = (weights * (power - levels[:, None])).sum(axis=0) / weights.sum(axis=0)
        spectrum -= np.log(rings.SHARES @ np.exp(spectrum))
        levels = (weights * (power - spectrum)).sum(axis=1) / weights.sum(axis=1)
    brightness = np.array([patches.means[chosen].mean() for chosen in sets])
    counts = np.array(list(map(len, sets)))
    errors = weights.mean(axis=1) ** -0.5
    ceilings, reddening = _against_quietest(patches, sets, levels, errors)
    excess = np.maximum(levels - ceilings, 0)
    is_plain = np.zeros(len(patches), bool)
    is_plain[order] = np.repeat(reddening < _REDDER, counts)
    return Bands(brightness, counts, levels - excess, errors, float(np.average(excess, weights=counts)), is_plain)


def _against_quietest(patches: Patches, sets: list[Array], levels: Array, errors: Array) -> tuple[Array, Array]:
    """Return the most that each band's level can be, and how much redder it is than the quietest band.

    Noise has one spectrum at all brightnesses. So a band is no noisier than its finest detail shows, and one that is
    much redder than the quietest holds texture, which reaches into its finest detail too.
    """
    powers = patches.weighed(np.array([band(5, 8), band(10)]))
    middle, finest = np.log([quantile_of(powers[:, chosen], 0.5) + np.finfo(float).tiny for chosen in sets]).T
    quietest = np.argmin(middle)
    rise = finest - finest[quietest]
    reddening = middle - middle[quietest] - rise
    rise -= np.maximum(reddening - _REDDER, 0)
    return levels[quietest] + min(errors[quietest], _MOST_ERROR) + _SLACK + np.maximum(rise, 0), reddening


def cuts(means: Array) -> list[int]:
    """Return where each band but the first begins, among patches in the order of their brightness."""
    count = min(len(means) // _PER_BAND, _MOST_BANDS)
    if count < 2 or means[0] == means[-1]:
        return []
    blend = _BY_RANK * np.linspace(0, 1, len(means)) + (1 - _BY_RANK) * (means - means[0]) / (means[-1] - means[0])
    cuts = [0]
    for cut in np.searchsorted(blend, np.arange(1, count) / count).tolist():
        cut = min(cut, len(means) - rings.FEWEST)
        if cut - cuts[-1] >= rings.FEWEST and means[cut] > means[cuts[-1]]:
            cuts.append(cut)
    return cuts[1:]


def _smoothed(bands: Bands) -> Array:
    unit = np.eye(len(bands.power))
    sigmas = np.exp((bands.power[1:] + bands.power[:-1]) / 4)
    distances = np.maximum(np.diff(bands.brightness) / sigmas, 1e-4)
    drift = np.diff(unit, axis=0) / (_DRIFT * np.sqrt(distances * np.minimum(distances, 1)))[:, None]
    bend = np.diff(unit, 2, axis=0) / (_BEND * np.sqrt(1 + (distances[1:] + distances[:-1]) / PATCH))[:, None]
    stiffness = drift.T @ drift + bend.T @ bend
    levels = bands.power
    for _ in range(_ROUNDS):
        # Texture only ever raises a band, so one that stays above the curve is believed the less.
        weights = 1 / (bands.error**2 + np.maximum(bands.power - levels, 0) ** 2)
        levels = np.linalg.solve(stiffness + np.diag(weights), weights * bands.power)
    return levels


def curve_through(bands: Bands, brightest: float) -> Curve:
    """A variance that rises into the last band goes on rising up to the `brightest` pixel."""
    brightness = bands.brightness.tolist()
    variances = np.exp(bands.smoothed)
    sigma = float(np.sqrt(np.average(variances, weights=bands.counts)))
    halfway = (brightness[0] + brightness[-1]) / 2
    rise = variances[-1] - np.interp(halfway, brightness, variances)
    reach = brightest - brightness[-1] - 4 * np.sqrt(variances[-1])  # beyond what noise alone explains
    if rise > 0 and reach > 0:
        variances = np.append(variances, variances[-1] + rise * reach / (brightness[-1] - halfway))
        brightness.append(float(brightness[-1] + reach))
    return Curve(brightness, np.sqrt(variances).tolist(), sigma)
