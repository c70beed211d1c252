"""A detector's gain, dark level and read noise: as the user gave them, and the rest from the image."""

import math

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.noise import brightness, spectrum
from tvstokes_mpi.noise.brightness import Line
from tvstokes_mpi.noise.patches import Patches, band
from tvstokes_mpi.noise.photons import Photons
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.workspace import Array

_FEWEST_BRIGHT = 100  # patches
_DARKEST = 0.02  # the share of the patches that lie below the darkest ground
_LEAST_SIGMA = 0.613  # times the gain: the level of the stabilised noise without any light
_FARTHEST = 1000  # times the spread, that the transform may shift values by and still leave float32 its digits


def correlation(patches: Patches, stable: Patches, photons: Photons) -> Array | None:
    """The spectrum of the stabilised patches, with a mean of 1, where it is clearly not flat.

    Single photons have no spectrum to speak of, so only brighter patches are asked.
    """
    if len(patches) < _FEWEST_BRIGHT:
        return None
    bright = (photons.variance(patches.means) > photons.gain**2) & patches.unmasked
    found = spectrum.estimate(stable.only(bright)) if bright.sum() >= _FEWEST_BRIGHT else None
    if found is None or found.is_flat:
        return None
    return np.array(found.shape)


def estimate(patches: Patches, line: Line | None, options: Options, offset: float, scale: float) -> Photons | None:
    """The detector in the image's units, from patches of `(image - offset) / scale`. None if no noise shows.

    An image shows only where the variance would vanish, not how that splits into dark level and read noise. So
    unless the user knows better, one of the two is taken as 0. Estimates are rounded to what will be printed.
    """
    _refuse_absurd_numbers(options)
    if len(patches):
        mean = offset + scale * float(patches.means.mean())
        darkest = offset + scale * float(np.quantile(patches.means, _DARKEST))
    else:
        mean = offset
        darkest = options.dark_level or 0.0
    gain, dark, read = options.gain, options.dark_level, options.read_noise
    if dark is not None and line is not None:
        _refuse_dark_level_above(dark, patches, offset, scale)
    if gain is None or dark is None or read is None:
        if line is not None:
            slope, zero = _from_line(patches, line, options, offset, scale)
        elif gain is not None:
            slope, zero = gain, 0.0
        else:
            return None
        if gain is None:
            if options.sigma and mean > zero:
                slope = options.sigma**2 / (mean - zero)
            gain = _rounded(slope)
        if dark is None:
            dark, read = _dark_level(gain, zero, read, mean, darkest, is_measured=line is not None)
        if read is None:
            read = _rounded(math.sqrt(gain * max(dark - zero, 0)))
    sigma = options.sigma or _level_at(mean, gain, dark, read)
    photons = Photons(gain, dark, read, max(sigma, _LEAST_SIGMA * gain), darkest)
    _refuse_disproportion(photons, mean, offset, scale)
    return photons


def of_line(gain: float, zero: float, levels: Array) -> Photons:
    """Return the detector whose variance is `gain * (x - zero)`, for a picture whose patches have these `levels`."""
    mean, darkest = float(levels.mean()), float(np.quantile(levels, _DARKEST))
    dark, read = zero, 0.0
    if zero < 0 < mean:
        dark, read = 0.0, math.sqrt(-gain * zero)
    return Photons(gain, dark, read, max(_level_at(mean, gain, dark, read), _LEAST_SIGMA * gain), darkest)


def _level_at(brightness: float, gain: float, dark: float, read: float) -> float:
    """Return the level of the stabilised noise, if the transform leaves this brightness as it is."""
    return _rounded(math.sqrt(max(gain * (brightness - dark) + read**2, 0) + 0.376 * gain**2))


def check_given(photons: Photons, patches: Patches, offset: float, scale: float) -> None:
    """Refuse a detector from a file where `estimate` would refuse its numbers as flags."""
    _refuse_absurd_numbers(photons)
    if photons.sigma < 0.99 * _LEAST_SIGMA * photons.gain:
        raise InputError(
            f"a noise level of {photons.sigma:.4g} is out of all proportion to a gain of {photons.gain:.4g}"
        )
    mean = offset
    if len(patches):
        mean += scale * float(patches.means.mean())
        _refuse_dark_level_above(photons.dark_level, patches, offset, scale)
    _refuse_disproportion(photons, mean, offset, scale)
    if photons.darkest - offset > _FARTHEST * max(scale, photons.sigma):
        raise InputError(f"a darkest ground of {photons.darkest:.4g} is far above the image's values")


def _refuse_dark_level_above(dark: float, patches: Patches, offset: float, scale: float) -> None:
    if dark > offset + scale * float(patches.values.max()):
        mean = offset + scale * float(patches.means.mean())
        raise InputError(f"--dark-level {dark:.6g} is above the image's values, which have a mean of {mean:.4g}")


def _refuse_disproportion(photons: Photons, mean: float, offset: float, scale: float) -> None:
    gain, dark = photons.gain, photons.dark_level
    keeps_digits = abs(photons.anchor - offset) < _FARTHEST * max(scale, photons.sigma)
    if not keeps_digits or not 1e-15 < photons.sigma / scale < 1e15:
        raise InputError(
            f"a gain of {gain:.4g}, a dark level of {dark:.4g} and a noise level of {photons.sigma:.4g} are out of all "
            f"proportion to an image with a mean of {mean:.4g}; give them in the image's units"
        )


def _refuse_absurd_numbers(options: Options | Photons) -> None:
    given = list(filter(None, (options.gain, options.dark_level, options.read_noise, options.sigma)))
    if options.gain:
        given.append(1 / options.gain)
    if any(abs(each) >= 1e100 for each in given):
        raise InputError("the detector's numbers are out of all proportion; give them in the image's units")


def _dark_level(
    gain: float, zero: float, read: float | None, mean: float, darkest: float, is_measured: bool
) -> tuple[float, float | None]:
    """Return the dark level and any read noise, from the brightness `zero` at which the variance would vanish."""
    unit = math.sqrt(gain * max(darkest - zero, gain))
    if read is not None and is_measured:
        return _rounded(min(zero + read**2 / gain, darkest + read), unit), read
    if read is not None or zero < 0 < mean:
        return 0.0, read
    return _rounded(zero, unit), 0.0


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
    """Round to four digits, counted from the leading digit of `unit`."""
    return round(value, 3 - math.floor(math.log10(unit or abs(value) or 1))) + 0.0
