"""The noise model of a plane or a colour triple, from a sample.

`auto` measures the noise in full, as `measurement.py` does. It then takes the simplest form that agrees with that,
since a form with fewer numbers is estimated more exactly.
"""

import math
from dataclasses import replace

import numpy as np

from tvstokes_mpi.noise import brightness, depth, detector, measurement, spectrum, texture
from tvstokes_mpi.noise.brightness import Line
from tvstokes_mpi.noise.measurement import FEWEST, Measurement
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import Patches
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.noise.spectrum import NEGLIGIBLE, Spectrum
from tvstokes_mpi.noise.spikes import are_many
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.workspace import Array

_SURE = 0.4  # the error of a spectrum, in the logarithm of its power
_FEW_PHOTONS = 1.0  # in a pixel; below that, single photons look like tails, and no curve can be measured


def recognise(sample: Sample, options: Options) -> list[Noise]:
    """A model for each component, in the image's units. It says nothing yet of the picture beside the noise."""
    if options.sigma and options.noise_model == "white":
        return [Noise("white", options.sigma)] * len(sample.lattice)
    noises = _beyond_white(sample, options)
    if not noises:
        noises = [_white(sample, n) for n in range(len(sample.lattice))]
    if not options.gives_noise and not options.gain:
        noises = _without_texture(noises, sample, options)
    if len(sample.cubes[0]) and options.noise_model != "white":
        noises = [_with_spectrum_along_z(noises[0], sample)]
    if noises[0].photons:
        return noises
    if options.sigma:
        return [replace(noise, sigma=options.sigma) for noise in noises]
    if len(noises) > 1 and options.noise_model != "white" and not noises[0].texture:
        differences = sample.components(noises[0].curve)
        for n in (1, 2):
            noises[n] = _of_difference(noises[n], differences[n], noises[0].level, sample.scale)
    return noises


def _without_texture(noises: list[Noise], sample: Sample, options: Options) -> list[Noise]:
    """Where texture was taken for noise, return the white noise under it. A form that the user has named stays."""
    levels = texture.levels_under_texture(noises[0], sample)
    if levels is None:
        return noises
    if options.noise_model not in ("auto", "white"):
        return [replace(noise, texture="taken") for noise in noises]
    return [Noise("white", level, texture="spared") for level in levels]


def _with_spectrum_along_z(noise: Noise, sample: Sample) -> Noise:
    """Noise that seemed white in each slice becomes `correlated` if it has one, unless that too is in doubt."""
    if not noise.sigma or (noise.name == "white" and noise.texture):
        return noise
    (cubes,) = sample.as_solved(sample.cubes, noise.transform)
    found = depth.measure(cubes)
    if found is None:
        return noise
    if noise.name == "white":
        (own,) = _plain_spectra(sample, measurement.measure(sample.pooled))
        if own is None or (own.error > _SURE and found.gains is None):
            return noise
        noise = _correlated(sample, 0, own)
    if noise.shape and found.gains is not None and not (noise.photons or noise.texture):
        noise = _with_power(noise, noise.sigma**2 * noise.spectrum * found.gains)
    return replace(noise, along_z=[float(f"{each:.4g}") for each in found.shares.ravel()])


def _with_power(noise: Noise, power: Array) -> Noise:
    sigma = math.sqrt(power.mean())
    curve = noise.curve and noise.curve.at_level(sigma)
    return replace(noise, sigma=sigma, shape=(power / power.mean()).tolist(), curve=curve)


def _beyond_white(sample: Sample, options: Options) -> list[Noise] | None:
    """Return models other than white noise, or None if white noise is asked for or the sample shows no other."""
    name = options.noise_model
    if name == "white":
        return None
    if name == "poisson":
        return _photons(sample, brightness.fit(sample.pooled), options)
    if name == "correlated":
        spectra = _plain_spectra(sample, measurement.measure(sample.pooled))
        return [_correlated(sample, n, found) for n, found in enumerate(spectra)]
    if name == "measured":
        found = measurement.measure(sample.pooled, are_many(sample.spikes))
        return _measured(sample, found) if found else None
    return _simplest(sample, options)


def _simplest(sample: Sample, options: Options) -> list[Noise] | None:
    line = brightness.fit(sample.pooled)
    found = None
    if measurement.is_evidence(sample.pooled):
        found = measurement.measure(sample.pooled, are_many(sample.spikes), is_level=bool(line and line.is_level))
    if line and _are_photons(line, sample.pooled, found):
        return _photons(sample, line, options)
    if found is None:
        return None
    if found.tails or not found.is_even:
        return _measured(sample, found)
    noises = []
    for n, own in enumerate(_plain_spectra(sample, found)):
        if own and own.is_flat:
            noises.append(_white(sample, n, own))
        else:
            noises.append(_correlated(sample, n, own))
    if found.has_texture:
        noises[0] = replace(noises[0], texture="spared")
    return noises


def _plain_spectra(sample: Sample, pooled: Measurement | None) -> list[Spectrum | None]:
    """Return each component's spectrum, with no transform."""
    if len(sample.scattered) > 1:
        return _spectra(sample.components())
    return [pooled.plain if pooled else None]


def _spectra(components: list[Patches]) -> list[Spectrum | None]:
    return [measurement.spectrum_of(patches) for patches in components]


def _white(sample: Sample, component: int, flat: Spectrum | None = None) -> Noise:
    """Return the model of white noise. `flat` is the measured spectrum that supports it, if there is one."""
    sigma = sample.squares[component].sigma() * sample.scale
    if flat is None:
        return Noise("white", sigma)
    doubt = None
    if component == 0 and spectrum.tilt(flat.power) > NEGLIGIBLE:
        doubt = "correlated"
    return Noise("white", sigma * flat.discount, doubt=doubt, error=flat.error)


def _correlated(sample: Sample, component: int, found: Spectrum | None) -> Noise:
    if found is None:
        return _white(sample, component)
    return Noise("correlated", found.sigma * sample.scale, shape=found.shape, error=found.error)


def _measured(sample: Sample, found: Measurement) -> list[Noise]:
    curve = found.curve.in_units(-sample.offset / sample.scale, 1 / sample.scale)
    spectra = [found.spectrum] if len(sample.scattered) == 1 else _spectra(sample.components(curve))
    noises = []
    for own in spectra:
        noise = Noise("measured", 0.0, curve=curve, tails=found.tails, texture="spared" if found.has_texture else None)
        if own and own.is_flat:
            noise = replace(noise, sigma=math.sqrt(own.likely.mean()) * own.discount * sample.scale, error=own.error)
        elif own:
            noise = replace(noise, sigma=own.sigma * sample.scale, shape=own.shape, error=own.error)
        noises.append(noise)
    curve = curve.at_level(noises[0].sigma or curve.sigma)
    return [replace(noise, curve=curve) for noise in noises]


def _are_photons(line: Line, patches: Patches, found: Measurement | None) -> bool:
    if len(patches) < FEWEST or not (line.rises and line.is_straight) or _is_clipped_at_black(line, patches):
        return False
    if found is None or line.level < _FEW_PHOTONS * line.slope**2:
        return True
    return line.is_flat and not found.tails


def _is_clipped_at_black(line: Line, patches: Patches) -> bool:
    """Return whether the dark end is clipped, which weakens white noise there.

    Counts also pile up at black, but a photon apart.
    """
    lowest = patches.values.min()
    black = patches.values == lowest
    if line.span > 5 or black.mean() < 0.05:
        return False
    return bool(patches.values[~black].min() - lowest <= line.slope / 5)


def _photons(sample: Sample, line: Line | None, options: Options) -> list[Noise] | None:
    photons = detector.estimate(sample.pooled, line, options, sample.offset, sample.scale)
    if photons is None:
        return None
    noises = []
    for stable in sample.as_solved(sample.scattered, photons):
        shape = detector.correlation(sample.grey, Patches(stable), photons.in_units(sample.offset, sample.scale))
        noises.append(Noise("poisson", photons.sigma, shape=None if shape is None else shape.tolist(), photons=photons))
    return noises


def _of_difference(noise: Noise, patches: Patches, bound: float, scale: float) -> Noise:
    """Treat a colour difference's low-frequency power as noise, up to `bound`, the level of the luminance noise.

    Cameras and JPEG store colour differences coarsely, so their noise is correlated and looks like texture. But it came
    from the same sensor as the luminance noise.
    """
    if not bound or len(patches) < FEWEST:
        return noise
    found = spectrum.estimate(patches)
    if found is None or spectrum.tilt(found.calm) <= 1:
        return noise
    power = np.minimum(found.calm, (bound / scale) ** 2)
    if noise.shape:
        power = np.maximum(power, found.power)
    name = "measured" if noise.curve else "correlated"
    return replace(noise, name=name, sigma=math.sqrt(power.mean()) * scale, shape=(power / power.mean()).tolist())
