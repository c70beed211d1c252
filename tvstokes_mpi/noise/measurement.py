"""The noise as it is, with no formula assumed: a curve over brightness, a spectrum, and the weight of the tails."""

import math
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.noise import bands, spectrum, tails
from tvstokes_mpi.noise.bands import Bands
from tvstokes_mpi.noise.curve import Curve
from tvstokes_mpi.noise.patches import ROUNDING, Patches, quantile_of
from tvstokes_mpi.noise.spectrum import NEGLIGIBLE, Spectrum

FEWEST = 64  # patches that are any evidence

_MUCH_TEXTURE = 1.0  # in the logarithm of the variance
_DRAWN = 17  # a tilt that leaves nothing at the highest frequencies, as in a drawn pattern of stripes


@dataclass(frozen=True)
class Measurement:
    """The `spectrum` and the `tails` are those of the patches after the `curve` has made their noise even."""

    plain: Spectrum  # that of the patches as they are
    bands: Bands | None  # None if the patches show no curve
    curve: Curve
    spectrum: Spectrum
    tails: float | None  # in sigmas, where they are to be clipped

    @property
    def has_texture(self) -> bool:
        """Whether texture fills some bands of brightness."""
        return self.bands is not None and self.bands.excess > _MUCH_TEXTURE

    @property
    def is_even(self) -> bool:
        """Whether one level would do for all brightnesses, as far as one can tell."""
        if self.bands is None:
            return True
        levels = self.bands.smoothed
        mean = np.average(levels, weights=self.bands.counts)
        spread = math.sqrt(np.average((levels - mean) ** 2, weights=self.bands.counts))
        if not self.spectrum.is_flat:
            return spread < NEGLIGIBLE
        # White noise is estimated so much more exactly that it gets the benefit of the doubt.
        return bool(spread < NEGLIGIBLE / 2 + np.average(self.bands.error, weights=self.bands.counts))


def usable(patches: Patches) -> Patches:
    """The patches that show the noise whole. If too few are neither padded nor clipped, all that vary."""
    unmasked = patches.unmasked & patches.varying
    return patches.only(unmasked if unmasked.sum() >= FEWEST else patches.varying)


def is_evidence(patches: Patches) -> bool:
    """False if they are too few, or if most of their noise is clipped, so that what is left may be all ink."""
    varying = np.count_nonzero(patches.varying)
    return bool(varying >= FEWEST and 4 * np.count_nonzero(patches.unmasked & patches.varying) > varying)


def spectrum_of(patches: Patches) -> Spectrum | None:
    """The noise's spectrum. None if the patches show only rounding in a smooth picture, or a drawn pattern."""
    return _spectrum_of_usable(usable(patches))


def _spectrum_of_usable(patches: Patches) -> Spectrum | None:
    found = spectrum.estimate(patches)
    if found is None or spectrum.tilt(found.calm) > _DRAWN:
        return None
    if found.calm.mean() < (ROUNDING * quantile_of(np.abs(patches.means), 0.5)) ** 2:
        return None
    return found


def measure(patches: Patches, has_many_spikes: bool = False, is_level: bool = False) -> Measurement | None:
    """Measure the noise in full. None if the patches show none.

    `is_level` says that their finest detail is alike at all brightnesses. White noise then has no curve to measure.
    """
    patches = usable(patches)
    plain = _spectrum_of_usable(patches)
    if plain is None:
        return None
    middle = float(patches.means.mean())
    curve = Curve([middle - plain.sigma, middle + plain.sigma], [plain.sigma] * 2, plain.sigma)
    is_surely_white = plain.is_flat and plain.error < NEGLIGIBLE
    if is_level and is_surely_white and not _tails_of(patches, plain, has_many_spikes):
        return Measurement(plain, None, curve, plain, None)
    found = bands.measure(patches)
    if found:
        curve = bands.curve_through(found, float(patches.extremes[1]))
    stable = Patches(curve.stabilise(patches.values))
    even = spectrum.estimate(stable) or plain
    if found and FEWEST < found.is_plain.sum() < len(patches) / 2:
        plain = _surer(plain, _spectrum_of_usable(patches.only(found.is_plain)))
        even = _surer(even, spectrum.estimate(stable.only(found.is_plain)))
    return Measurement(plain, found, curve, even, _tails_of(stable, even, has_many_spikes))


def _tails_of(patches: Patches, found: Spectrum, has_many_spikes: bool) -> float | None:
    return tails.limit_for(tails.weight_of(patches, math.sqrt(found.likely.mean())), has_many_spikes)


def _surer(of_all: Spectrum, of_plain_bands: Spectrum | None) -> Spectrum:
    """Where texture fills most bands of brightness, the few others may show the noise better than all together."""
    if of_plain_bands and of_plain_bands.error < of_all.error * 2 / 3:
        return of_plain_bands
    return of_all
