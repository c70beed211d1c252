"""Giving back texture in three dimensions, as `pipeline/refinement.py` does in two."""

import itertools

import numpy as np

from tvstokes_mpi.kernels.volume.wiener import DEPTH, wiener
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.parallel.geometry import chop
from tvstokes_mpi.pipeline.refinement import OFFSETS, folded_planes, taper, unfolded, with_margin
from tvstokes_mpi.pipeline.volume.steps import VolumeSteps
from tvstokes_mpi.workspace import LANES, Array

_PART = 64  # slices and rows that are filtered at a time, with their margins
_WIDTH_WITH_MARGIN = 256  # whole vectors of blocks of either side
_SLICE_OFFSETS = [5 * n % DEPTH for n in range(DEPTH)]  # of the grids of blocks, to go with those within a slice
_CAUTION_IF_CORRELATED = 1.15  # times sigma


def refine(steps: VolumeSteps, pilot: Array, noise: Noise) -> Array:
    """A new volume. It and the `pilot` are in the units of `steps.image`."""
    dtype = pilot.dtype
    result = steps.slices(steps.plane())
    side = noise.block
    block = (DEPTH, side, side)
    caution = _CAUTION_IF_CORRELATED if noise.shape else 1.0
    sigma = noise.sigma * caution * steps.options.strength / steps.scale
    # The noise differs from slice to slice, so its spectrum is the same at every frequency along z.
    spectrum = np.tile(np.maximum(noise.spectrum_on(side, side), 1e-6).ravel(), DEPTH).astype(dtype)
    window = np.einsum("i,j,k", *map(taper, block)).ravel().astype(dtype)
    offsets = np.column_stack([_SLICE_OFFSETS, OFFSETS[side]])
    # The blocks' offsets count from the whole volume's corner, so that no cut shows.
    shifts = np.remainder(steps.origin, block).tolist()

    def filter_part(shifted: tuple[range, ...]) -> None:
        part = list(map(_moved_back, shifted, shifts))
        around = list(map(_moved_back, map(with_margin, shifted, block), shifts))
        depth, height, width = map(len, around)
        noisy, guide, sums, weights = folded_planes(depth * height, width, side, dtype)
        for folded, volume in (noisy, steps.image), (guide, pilot):
            values = _mirrored(volume, around).reshape(depth * height, -1, side)
            np.multiply(values, 1 / sigma, out=unfolded(folded, side))
        work = np.empty((2 * len(spectrum), LANES), dtype)
        wiener(noisy, guide, height, side, offsets, spectrum, window, sums, weights, work)

        z, y, x = (slice(own.start - all_.start, own.stop - all_.start) for own, all_ in zip(part, around, strict=True))
        sums, weights = (unfolded(each, side).reshape(depth, height, -1, side)[z, y] for each in (sums, weights))
        means = np.divide(sums, weights + 1e-30, order="C").reshape(len(part[0]), len(part[1]), -1)
        np.multiply(means[..., x], sigma, out=result[tuple(slice(span.start, span.stop) for span in part)])

    longest = _PART - 2 * DEPTH, _PART - 2 * side, _WIDTH_WITH_MARGIN - side
    spans = []
    for shift, size, most in zip(shifts, steps.shape, longest, strict=True):
        spans.append(chop(range(shift, shift + size), most))
    steps.workspace.threads.map(filter_part, itertools.product(*spans))
    return result


def _moved_back(span: range, by: int) -> range:
    return range(span.start - by, span.stop - by)


def _mirrored(volume: Array, spans: list[range]) -> Array:
    padding = [(max(-span.start, 0), max(span.stop - size, 0)) for span, size in zip(spans, volume.shape, strict=True)]
    return np.pad(volume[tuple(slice(max(span.start, 0), span.stop) for span in spans)], padding, "symmetric")
