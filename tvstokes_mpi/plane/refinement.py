"""Giving back the texture that the solve took: a Wiener filter of the noisy image, with the result as its guide."""

import numpy as np

from tvstokes_mpi.kernels.wiener import SIDE, WORK_SHAPE, wiener
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.plane.steps import Steps
from tvstokes_mpi.workspace import LANES, Array

_TILE = (16 * SIDE, (4 * LANES - 1) * SIDE)  # with its margin, whole vectors of blocks
_CAUTION = (1.1, 1.25)  # times sigma, since the guide keeps some noise, and more of correlated noise
_WINDOW = np.outer(*[np.kaiser(SIDE, 2)] * 2).ravel()


def refine(steps: Steps, pilot: Array, noise: Noise) -> Array:
    """Collective: a new plane. It and the `pilot` are in the units of `d0`, and hold the block alone."""
    subdomain, dtype = steps.subdomain, pilot.dtype
    subdomain.exchange([pilot])
    result = steps.workspace.plane(pilot.shape)
    sigma = noise.sigma * _CAUTION[noise.shape is not None] * steps.options.strength / steps.scale
    spectrum, window = np.maximum(noise.spectrum, 1e-6).astype(dtype), _WINDOW.astype(dtype)

    def filter_tile(tile: Box) -> None:
        # The blocks' offsets count from the image's corner, so that no cut shows.
        around = Box(*(range((s.start // SIDE - 1) * SIDE, (-(-s.stop // SIDE) + 1) * SIDE) for s in tile))
        noisy, guide, sums, weights = _folded_planes(around, dtype)
        for folded, plane in (noisy, steps.image), (guide, pilot):
            values = _mirrored(subdomain, plane, around)
            np.multiply(values.reshape(len(values), -1, SIDE), 1 / sigma, out=_unfolded(folded))
        wiener(noisy, guide, spectrum, window, sums, weights, np.empty(WORK_SHAPE, dtype))
        means = np.divide(_unfolded(sums), _unfolded(weights) + 1e-30, order="C").reshape(around.shape)
        np.multiply(means[tile.within(around)], sigma, out=subdomain.reader(result)(tile))

    steps.workspace.threads.map(filter_tile, list(subdomain.block.tiles(_TILE)))
    return result


def _folded_planes(box: Box, dtype: np.dtype[np.floating]) -> Array:
    """Four of them, with room for the kernel's last vector."""
    height, width = box.shape
    return np.zeros((4, height * SIDE, width // SIDE + LANES), dtype)[:, :, : width // SIDE]


def _unfolded(folded: Array) -> Array:
    """A view by row, block and column within the block."""
    return folded.reshape(-1, SIDE, folded.shape[1]).swapaxes(1, 2)


def _mirrored(subdomain: Subdomain, plane: Array, box: Box) -> Array:
    """Beyond the halo the mirror is wrong, but no block of this rank's pixels reaches there."""
    known = box & subdomain.frame
    padding = [(have.start - want.start, want.stop - have.stop) for have, want in zip(known, box, strict=True)]
    values = subdomain.reader(plane)(known)
    return np.pad(values, padding, "symmetric") if known != box else values
