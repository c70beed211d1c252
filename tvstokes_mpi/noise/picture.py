"""Completing noise models with what a picture holds beside its noise: its traits, and the refinement's blocks."""

from dataclasses import replace

import numpy as np

from tvstokes_mpi.noise import blocks, traits
from tvstokes_mpi.noise.border import constant_at_border
from tvstokes_mpi.noise.classes import count_classes
from tvstokes_mpi.noise.measurement import usable
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import PATCH, Patches
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.workspace import Array

_LEAST_POWER = 1e-30  # of noise that anything can be divided by


def for_picture(models: list[Noise], sample: Sample, options: Options) -> list[Noise]:
    """The models may come from this sample, from a whole stack or from a file."""
    # A run that is told how much to smooth gives the model's minimiser, unless float32 could not.
    spikes = sample.spikes if options.estimates_noise or sample.had_towering_spikes else None
    noises = []
    border = constant_at_border(sample)
    classes = count_classes(sample)
    for n, (model, found) in enumerate(zip(models, _traits(models, sample), strict=True)):
        if not options.volume:  # a volume's model may be applied to single slices
            model = replace(model, along_z=None)
        noises.append(replace(model, traits=found, is_chroma=n > 0, spikes=spikes, border=border, classes=classes))
    if options.refine and not options.volume:  # whose blocks are chosen by trial
        return _with_blocks(noises, sample)
    return noises


def _power(noise: Noise, sample: Sample) -> Array:
    return (noise.sigma / sample.scale) ** 2 * noise.spectrum


def _traits(models: list[Noise], sample: Sample) -> list[dict[str, float]]:
    photons = models[0].photons
    if photons:
        weights = photons.in_units(sample.offset, sample.scale).variance(sample.grey.means)
        pairs = zip(models, sample.as_solved(sample.scattered, photons), strict=True)
        return [traits.measure(Patches(stable), _power(model, sample), weights) for model, stable in pairs]
    found = []
    for n, (model, patches) in enumerate(zip(models, sample.components(models[0].curve), strict=True)):
        if n == 0 and model.name == "white":
            found.append(sample.squares[0].traits(model.sigma / sample.scale))
        elif not _power(model, sample).all():
            found.append({})
        else:
            found.append(traits.measure(usable(patches) if n == 0 else patches, _power(model, sample)))
    return found


def _with_blocks(noises: list[Noise], sample: Sample) -> list[Noise]:
    if sample.lattice[0].shape[1:] != (PATCH, PATCH):
        return noises
    known = np.isfinite(np.sum(sample.lattice, axis=(0, 2, 3)))
    channels = [squares[known].reshape(-1, PATCH**2) for squares in sample.lattice]
    chosen = []
    for noise, values in zip(noises, sample.as_solved(channels, noises[0].transform), strict=True):
        power = _power(noise, sample)
        if power.min() > _LEAST_POWER:
            noise = replace(noise, block=blocks.block_side(blocks.structure_of(Patches(values), power)))
        if noise.name == "white" and noise.texture:  # large blocks tell a narrow band of frequencies from noise better
            noise = replace(noise, block=blocks.LARGE)
        chosen.append(noise)
    return chosen
