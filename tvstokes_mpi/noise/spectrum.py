"""The spectrum of correlated noise: the variance of each DCT coefficient, in the patches with the least texture.

Texture that is left in those patches gives itself away twice. Noise is the same everywhere, while texture still
grows from the calmest patches to the next. And a blur leaves noise level at the low frequencies before it falls,
while texture falls fastest there.
"""

import math
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.noise.patches import ALONG_X, ALONG_Y, FREQUENCY, PATCH, Patches, band
from tvstokes_mpi.workspace import Array

_CALM_SHARE, _FEWEST = 0.06, 32  # of the patches, in each group of calm ones
_UNEVEN = 0.8  # beyond this, the groups lie on either side of the end of the calm ground
_DRAWN = 17  # a tilt that leaves nothing at the highest frequencies, as in a drawn pattern of stripes
_KIND_OF, _COEFFICIENTS = ALONG_Y % 2 * 2 + ALONG_X % 2, np.arange(PATCH**2)
_KINDS = np.arange(4)[:, None] == _KIND_OF
_JUDGES = ~_KINDS * band(1, 7)
_TEXTURE_REACH = np.clip((11 - FREQUENCY) / 7, 0, 1)  # texture fades towards the high frequencies
_TEXTURE_GAIN = 2.2  # how far the low frequencies are too high, for each unit of its signs


@dataclass(frozen=True)
class Spectrum:
    """`measured` is the variance of each coefficient. The other numbers are natural logarithms of ratios."""

    measured: Array
    tilt: float  # low frequencies over the highest; 0 for white noise
    fall: float  # middle frequencies over the highest
    bend: float  # the first fall, from the lowest frequencies on, over the next
    unevenness: float  # the next calmest patches over the calmest
    scatter: float  # the standard error of these four

    @property
    def texture(self) -> float:
        """The sum of its two signs: 0 or less for pure noise."""
        return self.bend + min(self.unevenness, _UNEVEN)

    @property
    def is_tilted(self) -> bool:
        """A mild tilt with no fall behind it is what white noise on any texture shows."""
        return 0.3 + 3 * self.scatter < self.tilt < _DRAWN and (self.fall > 0.3 + 2 * self.scatter or self.tilt > 2.5)

    @property
    def is_noise(self) -> bool:
        """Whether the tilt is clearly the noise's: it shows no sign of texture, or falls as texture does not."""
        even = self.texture + self.scatter < 0.3 or (self.unevenness + self.scatter < 0.25 and self.fall > 0.8)
        return self.is_tilted and (even or self.tilt + self.scatter < 2.2 * self.fall or self.fall > 1.55)

    @property
    def power(self) -> Array:
        """Each coefficient's variance, less the texture that seems to be left in it."""
        surplus = _TEXTURE_GAIN * max(self.texture + 0.12 - self.scatter, 0)
        least = np.minimum(self.measured, self.measured @ band(6, 9))
        return _without_slopes(np.maximum(self.measured * np.exp(-surplus * _TEXTURE_REACH), least))


def estimate(patches: Patches) -> Spectrum | None:
    """None if too few patches vary. Where the calm ones are rare, it makes do with fewer."""
    count = min(max(round(_CALM_SHARE * len(patches)), _FEWEST), len(patches) // 3)
    found = _measure(patches, count)
    while found and found.unevenness > _UNEVEN and count >= 2 * _FEWEST:
        found = _measure(patches, count := count // 2)
    return found


def _measure(patches: Patches, count: int) -> Spectrum | None:
    """In twice `count` patches."""
    if count == 0:
        return None
    power = np.ones(PATCH**2)
    for _ in range(2):
        first, second, third = _calm_means(patches, power, count)
        if not (first + second).any():
            return None
        power = (first + second) / 2
        power += 1e-9 * (power @ band(0))

    def ratio(upper: Array, lower: Array) -> float:
        return math.log((power @ upper) / (power @ lower))

    calmest, next_calmest = np.maximum(np.array([first, (second + third) / 2]) / power @ band(1, 5), 1e-9)
    return Spectrum(
        power,
        tilt=ratio(band(2, 4), band(10)),
        fall=ratio(band(6, 9), band(10)),
        bend=ratio(band(2, 3), band(4, 5)) - ratio(band(4, 5), band(6, 7)),
        unevenness=math.log(next_calmest / calmest),
        scatter=0.57 / math.sqrt(count),
    )


def _calm_means(patches: Patches, expected: Array, count: int) -> Array:
    """Each coefficient's mean over the calmest `count` patches, over the next, and over a third such group.

    Coefficients that differ in symmetry are uncorrelated under any such noise, so three of the four kinds can
    choose the patches in which the fourth is measured, without bias.
    """
    calm = patches.weighed(_JUDGES / expected).argsort()[:, : 3 * count]
    groups = patches.power.take(calm, axis=0).reshape(len(_KINDS), 3, count, -1)
    return np.divide((np.ones(count, groups.dtype) @ groups)[_KIND_OF, :, _COEFFICIENTS].T, count, dtype=np.float64)


def _without_slopes(power: Array) -> Array:
    """Any slope inflates the lowest frequencies, so they are capped by the next ones, as a Gaussian would go on."""
    square = power.reshape(PATCH, PATCH)
    for line in (square[0], square[:, 0]):
        line[1] = min(line[1], line[2] * max(line[2] / line[3], 1) ** 0.6)
    square[0, 0] = max(square[0, 1], square[1, 0])
    return power
