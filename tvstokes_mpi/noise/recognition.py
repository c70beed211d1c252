"""The noise model of a plane or a colour triple, from a sample.

`auto` measures the noise in full, as `measurement.py` does. It then takes the simplest form that agrees with that,
since a form with fewer numbers is estimated more exactly.
"""

import math
from dataclasses import replace

import numpy as np

from tvstokes_mpi.noise import brightness, detector, measurement, spectrum
from tvstokes_mpi.noise.brightness import Line
from tvstokes_mpi.noise.measurement import FEWEST, Measurement
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import Patches
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.noise.spectrum import NEGLIGIBLE, Spectrum
from tvstokes_mpi.options.options import Options

_FEW_PHOTONS = 1.0  # in a pixel; below that, single photons look like tails, and no curve can be measured


def recognise(sample: Sample, options: Options) -> list[Noise]:
    """A model for each component, in the image's units. It says nothing yet of the picture beside the noise."""
    if options.sigma and options.noise_model == "white":
        return [Noise("white", options.sigma)] * len(sample.lattice)
    noises = _beyond_white(sample, options)
    if not noises:
        noises = [_white(sample, n) for n in range(len(sample.lattice))]
    if noises[0].photons:
        return noises
    if options.sigma:
        return [replace(noise, sigma=options.sigma) for noise in noises]
    if len(noises) > 1 and options.noise_model != "white":
        differences = sample.components(noises[0].curve)
        for n in (1, 2):
            noises[n] = _of_difference(noises[n], differences[n], noises[0].level, sample.scale)
    return noises


def _beyond_white(sample: Sample, options: Options) -> list[Noise] | None:
    """None if white noise is asked for, or if the sample shows no other."""
    name = options.noise_model
    if name == "white":
        return None
    if name == "poisson":
        return _photons(sample, brightness.fit(sample.pooled), options)
    if name == "correlated":
        return [_correlated(sample, n, found) for n, found in enumerate(_spectra(sample.components()))]
    if name == "measured":
        found = measurement.measure(sample.pooled)
        return _measured(sample, found) if found else None
    return _simplest(sample, options)


def _simplest(sample: Sample, options: Options) -> list[Noise] | None:
    line = brightness.fit(sample.pooled)
    found = measurement.measure(sample.pooled) if measurement.is_evidence(sample.pooled) else None
    if line and _are_photons(line, sample.pooled, found):
        return _photons(sample, line, options)
    if found is None:
        return None
    if found.tails or not found.is_even:
        return _measured(sample, found)
    spectra = [found.plain] if len(sample.scattered) == 1 else _spectra(sample.components())
    noises = []
    for n, own in enumerate(spectra):
        if own and own.is_flat:
            noises.append(_white(sample, n, own))
        else:
            noises.append(_correlated(sample, n, own))
    return noises


def _spectra(components: list[Patches]) -> list[Spectrum | None]:
    return [measurement.spectrum_of(patches) for patches in components]


def _white(sample: Sample, component: int, flat: Spectrum | None = None) -> Noise:
    """With the measured spectrum that says so, if there is one."""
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
        noise = Noise("measured", 0.0, curve=curve, tails=found.tails)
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
    """That weakens white noise in the dark too, if not much. Counts pile up there as well, but a photon apart."""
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
    """Cameras and JPEG keep colour differences coarsely, which clumps their noise until it looks like texture.

    But it came from the same sensor as the brightness's noise. So up to that level, `bound`, a tilt is believed.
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
