"""A detector's gain, dark level and read noise: as the user gave them, and the rest from the image."""

import math

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.noise import brightness, spectrum
from tvstokes_mpi.noise.brightness import Line
from tvstokes_mpi.noise.patches import Patches, band
from tvstokes_mpi.noise.photons import Photons
from tvstokes_mpi.options import Options
from tvstokes_mpi.workspace import Array

_FEWEST_BRIGHT = 100  # patches
_DARKEST = 0.02  # the share of the patches that lie below the darkest ground
_FARTHEST = 1000  # times the spread, that the transform may shift values by and still leave float32 its digits


def correlation(patches: Patches, stable: Patches, photons: Photons) -> Array | None:
    """The spectrum of the stabilised patches, with a mean of 1, where it is clearly not flat.

    Single photons have no spectrum to speak of, so only brighter patches are asked.
    """
    if len(patches) < _FEWEST_BRIGHT:
        return None
    bright = (photons.variance(patches.means) > photons.gain**2) & patches.unmasked
    found = spectrum.estimate(stable.only(bright)) if bright.sum() >= _FEWEST_BRIGHT else None
    return np.array(found.shape) if found and not found.is_flat else None


def settle(patches: Patches, line: Line | None, options: Options, offset: float, scale: float) -> Photons | None:
    """In the image's units, from patches of `(image - offset) / scale`. None if no noise shows.

    An image shows only where the variance would vanish, not how that splits into dark level and read noise. So
    unless the user knows better, one of the two is taken as 0. Estimates are rounded to what will be printed.
    """
    gain, dark, read, sigma = options.gain, options.dark_level, options.read_noise, options.sigma
    if not all(each < 1e100 for each in (abs(dark or 0), read or 0, sigma or 0, gain or 0, 1 / (gain or 1))):
        raise InputError("the detector's numbers are out of all proportion; give them in the image's units")
    mean = offset + scale * float(patches.means.mean()) if len(patches) else offset
    darkest = offset + scale * float(np.quantile(patches.means, _DARKEST)) if len(patches) else dark or 0.0
    if dark is not None and line is not None and dark > offset + scale * float(patches.values.max()):
        raise InputError(f"--dark-level {dark:.6g} is above the image's values, which have a mean of {mean:.4g}")
    if gain is None or dark is None or read is None:
        if line is not None:
            slope, zero = _from_line(patches, line, options, offset, scale)
        elif gain is not None:
            slope, zero = gain, 0.0
        else:
            return None
        if gain is None:
            gain = _rounded(sigma**2 / (mean - zero) if sigma and mean > zero else slope)
        unit = math.sqrt(gain * max(darkest - zero, gain))
        if dark is None and read is not None:
            dark = _rounded(min(zero + read**2 / gain, darkest + read) if line else 0, unit)
        elif dark is None:
            dark, read = (0.0, None) if zero < 0 < mean else (_rounded(zero, unit), 0.0)
        if read is None:
            read = _rounded(math.sqrt(gain * max(dark - zero, 0)))
    sigma = sigma or _rounded(math.sqrt(max(gain * (mean - dark) + read**2, 0) + 0.376 * gain**2))
    photons = Photons(gain, dark, read, max(sigma, 0.613 * gain), darkest)
    if not (
        1e-15 < photons.sigma / scale < 1e15 and abs(photons.anchor - offset) < _FARTHEST * max(scale, photons.sigma)
    ):
        raise InputError(
            f"a gain of {gain:.4g}, a dark level of {dark:.4g} and a noise level of {photons.sigma:.4g} are out of all "
            f"proportion to an image with a mean of {mean:.4g}; give them in the image's units"
        )
    return photons


def _from_line(patches: Patches, line: Line, options: Options, offset: float, scale: float) -> tuple[float, float]:
    """The gain, and the brightness at which the variance would be 0."""
    centre = offset + scale * line.centre
    slope, variance = line.slope * scale, line.level * scale**2
    if options.dark_level is not None and options.read_noise is not None and centre > options.dark_level:
        slope = (variance - options.read_noise**2) / (centre - options.dark_level)
    elif slope < 2 * line.error * scale and 0 < variance < centre * (slope + 3 * line.error * scale):
        slope = variance / centre  # an even picture cannot tell, so take it for pure counts
    slope = max(slope, 1e-4 * math.sqrt(variance))

    # The line is of the highest frequencies, where correlated noise is weaker than in a pixel.
    zero = centre - variance / slope
    guess = Photons(slope, zero, 0.0, math.sqrt(variance + slope**2), zero).in_units(offset, scale)
    shape = correlation(patches, Patches(guess.stabilise(patches.values)), guess) if line.fall > 1.05 else None
    loss = 1.0 if shape is None else float(shape @ band(10))
    if options.gain and (known := brightness.fit(patches, options.gain * loss / scale)):
        return options.gain, offset + scale * (known.centre - known.level / known.slope)
    return slope / loss, zero


def _rounded(value: float, unit: float | None = None) -> float:
    """To four digits, counted from the first of `unit`."""
    return round(value, 3 - math.floor(math.log10(unit or abs(value) or 1))) + 0.0
