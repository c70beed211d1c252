"""Whether a plane's noise agrees with the model of its whole stack, or clearly differs."""

import math

import numpy as np

from tvstokes_mpi.noise import brightness, measurement
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import band
from tvstokes_mpi.noise.photons import Photons
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.noise.spectrum import MOST_DISCOUNT, NEGLIGIBLE
from tvstokes_mpi.options.options import Options

_FEWEST_FOR_A_FORM = 200  # patches; a smaller plane that has the stack's level cannot overrule the stack's form
_MOST_SHORTFALL = 0.5  # in the logarithm of the variance, however unsure a plane is; it may have no noise at all
_MOST_TOO_LOW = -2 * math.log(MOST_DISCOUNT)  # the same, by which an unsure stack's level can have been discounted


def agrees(model: Noise, sample: Sample, options: Options) -> bool:
    """Whether a plane's sample fits the `model` of its stack's first component."""
    if model.sigma == 0:
        return False
    if model.photons:
        return _has_photons(model, model.photons.in_units(sample.offset, sample.scale), sample)
    if model.name == "white":
        return _is_white(model, sample, options)
    return _has_spectrum(model, sample)


def _is_near(found: float, expected: float, doubt: float) -> bool:
    """Return whether two variances agree.

    `doubt` is the error of their logarithm; it counts in full only for an excess.
    """
    if not (found > 0 and expected > 0):
        return False
    excess = math.log(found) - math.log(expected)
    return -NEGLIGIBLE - min(doubt, _MOST_SHORTFALL) < excess < NEGLIGIBLE + doubt


def _by_chance(sample: Sample) -> float:
    """How far the logarithm of a variance scatters with so few patches."""
    return 2 / math.sqrt(len(sample.lattice[0]))


def _has_photons(model: Noise, photons: Photons, sample: Sample) -> bool:
    line = brightness.fit(sample.pooled)
    if line is None:
        return False
    finest = float(model.spectrum @ band(10))
    if line.rises and not _is_near(line.slope, finest * photons.gain, 3 * line.error / line.slope):
        return False
    return _is_near(line.level, finest * float(photons.variance(np.array(line.centre))), _by_chance(sample))


def _is_white(model: Noise, sample: Sample, options: Options) -> bool:
    sigma = sample.squares[0].sigma()
    doubt = math.hypot(NEGLIGIBLE, _by_chance(sample)) - NEGLIGIBLE  # this estimate has no bias to add to chance
    expected = (model.sigma / sample.scale) ** 2
    if len(sample.grey) < _FEWEST_FOR_A_FORM and _is_near(sigma**2, expected, doubt):
        return True
    if options.noise_model == "auto" and len(sample.grey) >= measurement.FEWEST:
        line = brightness.fit(sample.pooled)
        found = measurement.spectrum_of(sample.components()[0])
        if line and line.rises and line.is_straight:
            return False
        # The stack's own spectrum was flat only within its error. A plane just beyond that line is no different.
        if found and not found.is_flat_within(found.error + model.error):
            return False
        if found:
            sigma *= found.discount
            of_plane = 2 * found.error**2  # only a large error reaches the finest scales
            of_stack = min(2 * model.error**2, _MOST_TOO_LOW)
            doubt += max(of_plane, of_stack)
    return _is_near(sigma**2, expected, doubt)


def _has_spectrum(model: Noise, sample: Sample) -> bool:
    found = measurement.spectrum_of(sample.components(model.curve)[0])
    if found is None:
        return False
    expected = (model.sigma / sample.scale) ** 2 * model.spectrum
    coarse, fine = band(1, 4), band(5)  # texture is mostly in the former
    if not _is_near(float(found.power @ coarse), float(expected @ coarse), 2 * found.error + _by_chance(sample)):
        return False
    return _is_near(float(found.power @ fine), float(expected @ fine), found.error + _by_chance(sample))
