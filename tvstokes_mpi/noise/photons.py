"""Photon noise plus read noise, and the transform that makes its level the same everywhere."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvstokes_mpi.workspace import Array

_ROOT = math.sqrt(1.5)


@dataclass(frozen=True)
class Photons:
    """A value `x` has the variance `gain * (x - dark_level) + read_noise^2`.

    `stabilise` is the generalised Anscombe transform, scaled and shifted to leave values as they are where their
    noise is `sigma`. So its result is in the image's units too, and has that noise everywhere. What lies below the
    image's `darkest` ground is only noise, and no weaker than that ground's, so there it goes on as a straight line.
    """

    gain: float
    dark_level: float
    read_noise: float
    sigma: float
    darkest: float

    def in_units(self, offset: float, scale: float) -> "Photons":
        """The same for `(x - offset) / scale`."""
        dark, darkest = ((value - offset) / scale for value in (self.dark_level, self.darkest))
        return Photons(self.gain / scale, dark, self.read_noise / scale, self.sigma / scale, darkest)

    @property
    def quantum(self) -> float:
        """An amount of light that makes a difference."""
        return self.gain

    def variance(self, values: Array) -> Array:
        return np.maximum(self.gain * (values - self.dark_level) + self.read_noise**2, 0)

    @cached_property
    def anchor(self) -> float:
        """The brightness that `stabilise` leaves as it is."""
        return self.dark_level + (self.sigma**2 - self.read_noise**2) / self.gain - 3 / 8 * self.gain

    @cached_property
    def _shape(self) -> tuple[float, float, float]:
        """The variance's relative growth per unit, how far the knee lies from the anchor, and `1 / slope` there."""
        variance = self.gain * max(self.darkest - self.dark_level, 0) + self.read_noise**2
        least = math.sqrt(variance + 3 / 8 * self.gain**2) / self.sigma
        growth = self.gain / self.sigma**2
        return growth, (least**2 - 1) / growth, least

    def stabilise(self, values: Array) -> Array:
        """Apply the transform.

        With `y = values - anchor`, it is `anchor + 2 y / (1 + sqrt(1 + growth * y))` above the knee.
        """
        growth, knee, least = self._shape
        straight = values - self.anchor
        curved = straight.clip(knee)
        straight -= curved
        straight *= 1 / least
        halved = curved * (growth / 4)
        halved += 1 / 4
        curved /= np.sqrt(np.abs(halved, out=halved), out=halved) + 1 / 2
        curved += straight
        curved += self.anchor
        return curved

    def restore(self, stable: Array) -> Array:
        """The exact inverse of `stabilise`."""
        growth, knee, least = self._shape
        values = stable - self.anchor
        curved = values.clip(2 * knee / (1 + least))
        values *= least
        values += curved * (growth / 4 * curved + (1 - least))
        values += self.anchor
        return values

    def expectation(self, stable: Array) -> Array:
        """The brightness whose stabilised values have this mean, by Makitalo and Foi's closed form (2011)."""
        growth, _, least = self._shape
        # The bias is a cubic in the reciprocal of the transform, as Anscombe scaled it.
        reciprocal = self.sigma / (stable - (self.anchor - 2 / growth)).clip(2 * least / growth)
        bias = reciprocal * (5 / 8 * _ROOT * self.gain)
        for coefficient in (-11 / 8, _ROOT / 4):
            bias += coefficient * self.gain
            bias *= reciprocal
        bias += self.gain / 4
        bias += self.restore(stable)
        return bias
