"""The spectrum of the noise: the variance of each DCT coefficient.

`rings.py` gives its course over the frequency. The calmer patches give how it differs by direction.
"""

import math
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.noise import rings
from tvstokes_mpi.noise.patches import FREQUENCY, PATCH, Patches, band
from tvstokes_mpi.workspace import Array

_MIDDLES = rings.RINGS @ FREQUENCY  # the mean frequency of each ring
_LOW, _HIGH = band(1, 4), band(8)
_MIDDLE, _FINEST = band(5, 9), band(10)
NEGLIGIBLE = 0.2  # in the logarithm of a variance; it moves the solver's level by a tenth
MOST_DISCOUNT = 0.5
_LEAST = 1e-9  # of the mean, for any coefficient


@dataclass(frozen=True)
class Spectrum:
    """Each coefficient's variance, in three degrees of caution."""

    calm: Array  # as the calmer patches have it, with their texture
    likely: Array
    power: Array  # somewhat less than is likely, by as much as it is uncertain
    error: float  # to expect in the logarithm of the low frequencies' power

    @property
    def sigma(self) -> float:
        return math.sqrt(self.power.mean())

    @property
    def shape(self) -> list[float]:
        return list((self.power / self.power.mean()).tolist())

    @property
    def is_flat(self) -> bool:
        """Whether white noise would do, as far as one can tell. Texture also lifts the high frequencies a little."""
        return self.is_flat_within(self.error)

    def is_flat_within(self, error: float) -> bool:
        unsure = error + error**2  # the larger an error is, the less that figure itself can be trusted
        least = -2 * NEGLIGIBLE - unsure
        most = NEGLIGIBLE + unsure
        return least < tilt(self.likely) < most and least < _hump(self.likely) < most

    @property
    def discount(self) -> float:
        """What to multiply the level of white noise by. Without calm ground, texture fills the finest scales too."""
        return max(math.exp(-(max(self.error - NEGLIGIBLE, 0) ** 2)), MOST_DISCOUNT)


def tilt(power: Array) -> float:
    """The logarithm of the low frequencies over the high ones; 0 for white noise."""
    return math.log((power @ _LOW) / (power @ _HIGH))


def _hump(power: Array) -> float:
    """The same for the middle frequencies over the finest, from which the level of white noise is taken.

    Noise can be strongest in the middle and so have no tilt, as after a back-projection with a plain ramp filter.
    """
    return math.log((power @ _MIDDLE) / (power @ _FINEST))


def estimate(patches: Patches) -> Spectrum | None:
    """Estimate the noise's spectrum. None if too few patches vary."""
    patches = patches.only(patches.varying)
    if len(patches) < rings.FEWEST:
        return None
    found = rings.measure(patches.power)
    calm = found.calm + _LEAST * found.calm.mean()
    if not calm.all():
        return None
    calm[0] = max(calm[1], calm[PATCH])
    error = float(found.error[rings.RING_OF] @ _LOW)
    return Spectrum(calm, _scaled(calm, found.power), _scaled(calm, found.cautious), error)


def _scaled(calm: Array, logarithms: Array) -> Array:
    """Scale a spectrum by a factor that is smooth in the frequency, so that its rings have these `logarithms`."""
    factors = logarithms - np.log(rings.RINGS @ calm)
    return np.asarray(calm * np.exp(np.interp(FREQUENCY, _MIDDLES, factors)))
