"""Choosing a noise model for a plane or a colour triple, and estimating it from samples.

A wrong guess costs far more than a missed one, since it takes texture for noise. So `auto` stays with white noise
unless the evidence is good, and otherwise only notes its doubt.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tvstokes_mpi.noise import blocks, brightness, detector, spectrum, traits, white
from tvstokes_mpi.noise.brightness import Line
from tvstokes_mpi.noise.colour import to_opponents
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import PATCH, ROUNDING, Patches, count_clipped, least_clipped
from tvstokes_mpi.noise.photons import Photons
from tvstokes_mpi.options import Options
from tvstokes_mpi.workspace import Array

_FEWEST = 64  # patches that are any evidence
_LEAST_POWER = 1e-30  # of noise that anything can be divided by
_VAST = 30  # times the variance, which no texture spans along a straight line


def recognise(
    scattered: list[Array], lattice: list[Array], options: Options, offset: float, scale: float
) -> list[Noise]:
    """The noise of a plane, or of the opponents of three colours, in the image's units.

    Both samples are of `(image - offset) / scale`, for each channel. `scattered` has a row for each 8 x 8 patch and
    no missing pixel. `lattice` is what `white.assess` takes.
    """
    sigma = options.sigma and options.sigma / scale
    findings = _beyond_white(scattered, options, offset, scale)
    clipped = count_clipped(lattice) if len(lattice) > 1 else None
    noises = [
        found if isinstance(found, Noise) else replace(white.assess(squares, sigma, clipped), doubt=found)
        for found, squares in zip(findings, _components(lattice), strict=True)
    ]
    if len(scattered) > 1 and not noises[0].photons:
        bound = noises[0].level if options.noise_model != "white" and not sigma else 0
        noises[1:] = [_of_difference(*pair, bound) for pair in zip(noises[1:], _opponents(scattered)[1:], strict=True)]
    for n, noise in enumerate(noises):
        if not noise.photons:  # whose numbers are in the image's units already
            noise = replace(noise, sigma=options.sigma or noise.sigma * scale)
        noises[n] = replace(noise, is_chroma=n > 0)
    if options.refine and not options.volume:  # whose blocks are chosen by trial
        return _with_blocks(noises, lattice, offset, scale)
    return noises


def _with_blocks(noises: list[Noise], lattice: list[Array], offset: float, scale: float) -> list[Noise]:
    """With the size of the refinement's blocks, chosen for each component as the solver sees it."""
    if lattice[0].shape[1:] != (PATCH, PATCH):
        return noises
    known = np.isfinite(np.sum(lattice, axis=(0, 2, 3)))
    channels = [squares[known].reshape(-1, PATCH**2) for squares in lattice]
    if noises[0].photons:
        channels = list(map(noises[0].photons.in_units(offset, scale).stabilise, channels))
    chosen = []
    for noise, values in zip(noises, _components(channels), strict=True):
        power = (noise.sigma / scale) ** 2 * noise.spectrum
        if power.min() > _LEAST_POWER:
            noise = replace(noise, block=blocks.block_side(blocks.structure_of(Patches(values), power)))
        chosen.append(noise)
    return chosen


def _opponents(channels: list[Array]) -> list[Patches]:
    """Of the patches that are least clipped in any colour, which no longer shows once the colours are mixed."""
    kept = least_clipped(count_clipped(channels)) if len(channels[0]) else slice(None)
    return [Patches(values[kept]) for values in to_opponents(channels)]


def _of_difference(noise: Noise, patches: Patches, bound: float) -> Noise:
    """Cameras and JPEG keep colour differences coarsely, which clumps their noise until it looks like texture.

    But it came from the same sensor as the brightness's noise. So up to that level, `bound`, a tilt is believed.
    """
    found = spectrum.estimate(patches) if bound and len(patches) >= _FEWEST else None
    power = noise.sigma**2 * noise.spectrum
    if found and found.tilt > 1:
        power = np.maximum(found.power if noise.shape else 0, np.minimum(found.measured, bound**2))
        power[0] = max(power[1], power[PATCH])
        noise = Noise("correlated", float(np.sqrt(power.mean())), shape=(power / power.mean()).tolist())
    return replace(noise, traits=traits.measure(patches, power) if noise.sigma else {}, doubt=None)


def _beyond_white(
    scattered: list[Array], options: Options, offset: float, scale: float
) -> Sequence[Noise | str | None]:
    """For each component, another model, or else the name of one in doubt, or None."""
    name, doubt = options.noise_model, None
    if name == "white":
        return [None] * len(scattered)
    # One transform for all colours, or it would tint the picture.
    pooled = Patches(scattered[0] if len(scattered) == 1 else np.concatenate(scattered))
    if name != "correlated":
        line = brightness.fit(pooled)
        evident = line is not None and _is_evidence(line, pooled)
        photons = detector.settle(pooled, line, options, offset, scale) if evident or name == "poisson" else None
        if photons:
            noises = _under_photons(scattered, photons, offset, scale)
            if name == "poisson" or (line and (line.is_flat or line.span > _VAST or noises[0].shape)):
                return noises
        doubt = "poisson" if line and line.rises and line.is_flat else None
    each = [pooled] if len(scattered) == 1 else _opponents(scattered)
    return [_correlated(patches, name, options.sigma and options.sigma / scale, doubt) for patches in each]


def _components(channels: list[Array]) -> list[Array]:
    return channels if len(channels) == 1 else to_opponents(channels)


def _is_evidence(line: Line, patches: Patches) -> bool:
    if len(patches) < _FEWEST or not (line.rises and line.is_straight):
        return False
    if line.span > 5:
        return True
    # Clipping at black weakens white noise in the dark too. Counts pile up there as well, but a photon apart.
    black = patches.values == patches.values.min()
    return bool(black.mean() < 0.05 or patches.values[~black].min() - patches.values.min() > line.slope / 5)


def _under_photons(scattered: list[Array], photons: Photons, offset: float, scale: float) -> list[Noise]:
    own = photons.in_units(offset, scale)
    if len(scattered[0]) == 0:
        return [Noise("poisson", photons.sigma, photons=photons)] * len(scattered)
    grey = Patches(sum(scattered[1:], scattered[0]) / len(scattered))
    noises = []
    for stable in map(Patches, _components([own.stabilise(channel) for channel in scattered])):
        shape = detector.correlation(grey, stable, own)
        power = own.sigma**2 * (np.ones(stable.values.shape[1]) if shape is None else shape)
        found = traits.measure(stable, power, own.variance(grey.means))
        noises.append(Noise("poisson", photons.sigma, found, None if shape is None else shape.tolist(), photons))
    return noises


def _correlated(patches: Patches, name: str, sigma: float | None, doubt: str | None) -> Noise | str | None:
    if name == "poisson" or len(patches) < (_FEWEST if name == "auto" else 1):
        return doubt
    unmasked = patches.only(patches.unmasked())
    found = spectrum.estimate(unmasked if len(unmasked) >= _FEWEST else patches.only(patches.varying))
    if found is None or (name != "correlated" and not found.is_tilted):
        return doubt
    if found.measured.mean() < (ROUNDING * np.median(np.abs(patches.means))) ** 2:
        return doubt
    # Where most of the noise is clipped, what is left may be all ink.
    if name == "correlated" or (found.is_noise and 4 * len(unmasked) > patches.varying.sum()):
        power = found.power
        shape, sigma = power / power.mean(), sigma or float(np.sqrt(power.mean()))
        return Noise("correlated", sigma, traits.measure(unmasked, sigma**2 * shape), shape.tolist())
    return doubt or "correlated"
