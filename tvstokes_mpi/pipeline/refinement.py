"""Giving back the texture that the solve took: a Wiener filter of the noisy image, with the result as its guide."""

import math

import numpy as np

from tvstokes_mpi.kernels.wiener import wiener
from tvstokes_mpi.noise.blocks import SMALL
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.workspace import LANES, Array

_TILE_HEIGHT, _WIDTH_WITH_MARGIN = 128, 512  # the latter is whole vectors of blocks of either side
_WHITE_CAUTION = 1.1  # times sigma, since the guide keeps some noise
# Of the grids of blocks, along y and x, by their side. No two share a row or a column.
OFFSETS = {
    8: np.array([(n, 3 * n % 8) for n in range(8)]),
    16: np.array([(2 * n + n % 2, (6 * n + n // 2 % 2) % 16) for n in range(8)]),
}


def refine(steps: Steps, pilot: Array, noise: Noise) -> Array:
    """Collective: a new plane. It and the `pilot` are in the units of `d0`, and hold the block alone."""
    dtype = pilot.dtype
    result = steps.workspace.plane(pilot.shape)
    side = noise.block
    subdomain = steps.subdomain.deepened(side - 1)
    if any(0 < depth < side - 1 for depth in subdomain.halo):  # the ranks' own blocks are smaller still
        side = SMALL
    image = steps.image
    if subdomain.halo != steps.subdomain.halo:
        image = _in_frame(subdomain, steps.subdomain, image)
        pilot = _in_frame(subdomain, steps.subdomain, pilot)
        subdomain.exchange([image])
    subdomain.exchange([pilot])
    sigma = noise.sigma * _caution(noise) * steps.options.strength / steps.scale
    spectrum = np.maximum(noise.spectrum_on(side, side), 1e-6).ravel().astype(dtype)
    window = np.outer(taper(side), taper(side)).ravel().astype(dtype)

    def filter_tile(tile: Box) -> None:
        around = Box(with_margin(tile.rows, side), with_margin(tile.columns, side))
        noisy, guide, sums, weights = folded_planes(len(around.rows), len(around.columns), side, dtype)
        for folded, plane in (noisy, image), (guide, pilot):
            # Beyond the halo the mirror is wrong, but no block of this rank's pixels reaches there.
            values = subdomain.mirrored(plane, around, "symmetric")
            np.multiply(values.reshape(len(values), -1, side), 1 / sigma, out=unfolded(folded, side))
        work = np.empty((2 * len(spectrum), LANES), dtype)
        wiener(noisy, guide, side, OFFSETS[side], spectrum, window, sums, weights, work)
        means = np.divide(unfolded(sums, side), unfolded(weights, side) + 1e-30, order="C").reshape(around.shape)
        np.multiply(means[tile.within(around)], sigma, out=steps.subdomain.reader(result)(tile))

    tiles = subdomain.block.tiles((_TILE_HEIGHT, _WIDTH_WITH_MARGIN - side))
    steps.workspace.threads.map(filter_tile, list(tiles))
    return result


def _caution(noise: Noise) -> float:
    """The factor on sigma. A measured level is taken low where it is unsure, and the filter would keep the rest."""
    if noise.name == "white":
        return _WHITE_CAUTION
    return math.exp(noise.error)


def _in_frame(deeper: Subdomain, subdomain: Subdomain, plane: Array) -> Array:
    """A copy of a plane's block. Only Schwarz needs this, whose checkpoints fix its halo."""
    copy = np.empty(deeper.frame.shape, plane.dtype)
    copy[deeper.inner] = plane[subdomain.inner]
    return copy


def taper(length: int) -> Array:
    """The weight of each pixel along a block."""
    return np.kaiser(length, 2)


def with_margin(span: range, side: int) -> range:
    """All that the blocks over a span cover. Their offsets count from the image's corner, so that no cut shows."""
    return range((span.start // side - 1) * side, (-(-span.stop // side) + 1) * side)


def folded_planes(height: int, width: int, side: int, dtype: np.dtype[np.floating]) -> Array:
    """Four of them, with room for the kernel's last vector."""
    blocks = width // side
    vectors = -(-(blocks - 1) // LANES)
    return np.zeros((4, height * side, vectors * LANES + 1), dtype)[:, :, :blocks]


def unfolded(folded: Array, side: int) -> Array:
    """A view by row, block and column within the block."""
    return folded.reshape(-1, side, folded.shape[1]).swapaxes(1, 2)
