"""Giving back texture in three dimensions, as `plane/refinement.py` does in two."""

import itertools

import numpy as np

from tvstokes_mpi.kernels.volume.wiener import WORK_SHAPE, wiener
from tvstokes_mpi.kernels.wiener import SIDE
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.parallel.geometry import chop
from tvstokes_mpi.volume.steps import VolumeSteps
from tvstokes_mpi.workspace import LANES, Array

_PART = (6 * SIDE, 6 * SIDE, (2 * LANES - 1) * SIDE)  # with its margin, whole vectors of blocks
_CAUTION = (1.0, 1.15)  # times sigma, for white and for correlated noise
_KAISER = np.kaiser(SIDE, 2)
_OFFSETS = np.array([(n, 3 * n % SIDE, 5 * n % SIDE) for n in range(SIDE)])


def refine(steps: VolumeSteps, pilot: Array, noise: Noise) -> Array:
    """A new volume. It and the `pilot` are in the units of `steps.image`."""
    dtype, result = pilot.dtype, steps.slices(steps.plane())
    sigma = noise.sigma * _CAUTION[noise.shape is not None] * steps.options.strength / steps.scale
    spectrum = np.maximum(noise.spectrum, 1e-6).astype(dtype)
    window = np.einsum("i,j,k", _KAISER, _KAISER, _KAISER).ravel().astype(dtype)
    # The blocks' offsets count from the whole volume's corner, so that no cut shows.
    shifts = [start % SIDE for start in steps.origin]
    spans = (
        chop(range(shift, shift + size), most) for shift, size, most in zip(shifts, steps.shape, _PART, strict=True)
    )

    def filter_part(shifted: tuple[range, ...]) -> None:
        around, part = (
            [range(start - shift, stop - shift) for (start, stop), shift in zip(ends, shifts, strict=True)]
            for ends in (
                [((s.start // SIDE - 1) * SIDE, (-(-s.stop // SIDE) + 1) * SIDE) for s in shifted],
                [(s.start, s.stop) for s in shifted],
            )
        )
        depth, height, width = map(len, around)
        folded = np.zeros((4, depth * height * SIDE, width // SIDE + LANES), dtype)[:, :, : width // SIDE]
        noisy, guide, sums, weights = folded.reshape(4, depth, height, SIDE, -1).swapaxes(3, 4)
        for unfolded, volume in (noisy, steps.image), (guide, pilot):
            np.multiply(_mirrored(volume, around).reshape(unfolded.shape), 1 / sigma, out=unfolded)
        wiener(
            folded[0], folded[1], height, _OFFSETS, spectrum, window, folded[2], folded[3], np.empty(WORK_SHAPE, dtype)
        )
        z, y, x = (slice(own.start - all_.start, own.stop - all_.start) for own, all_ in zip(part, around, strict=True))
        means = np.divide(sums[z, y], weights[z, y] + 1e-30, order="C").reshape(len(part[0]), len(part[1]), -1)
        np.multiply(means[..., x], sigma, out=result[tuple(slice(span.start, span.stop) for span in part)])

    steps.workspace.threads.map(filter_part, itertools.product(*spans))
    return result


def _mirrored(volume: Array, spans: list[range]) -> Array:
    padding = [(max(-span.start, 0), max(span.stop - size, 0)) for span, size in zip(spans, volume.shape, strict=True)]
    return np.pad(volume[tuple(slice(max(span.start, 0), span.stop) for span in spans)], padding, "symmetric")
