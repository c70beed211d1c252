"""Giving back the texture that the solve took: a Wiener filter of the noisy image, with the result as its guide."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from tvstokes_mpi.kernels import wiener as plane_kernel
from tvstokes_mpi.kernels.volume import wiener as volume_kernel
from tvstokes_mpi.noise.blocks import SMALL
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.parallel.domain import Domain
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.pipeline.needs import Needs
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.workspace import LANES, Array, Shape

_DEPTH = volume_kernel.DEPTH
# Factors on sigma, since the guide keeps some noise.
_WHITE_CAUTION = {2: 1.1, 3: 1.0}
_CORRELATED_VOLUME_CAUTION = 1.15
_TOO_UNSURE = 0.8  # an error in the logarithm of the noise's power
_GUIDE_SHARE = 0.35  # in the result, where the noise runs through the slices
_TEMPORARY_VALUES = {2: 3 << 18, 3: 15 << 19}
# Where each grid of blocks begins along z, y and x, by the blocks' side. No two grids share a row or a column.
_OFFSETS = {
    8: np.array([(5 * n % _DEPTH, n, 3 * n % 8) for n in range(8)]),
    16: np.array([(5 * n % _DEPTH, 2 * n + n % 2, (6 * n + n // 2 % 2) % 16) for n in range(8)]),
}


def needs(axes: int, side: int) -> Needs:
    """Return what the stage needs for blocks of this side. Beyond half a block, their window leaves little."""
    return Needs(
        halo=SMALL - 1,
        wanted_halo=side - 1,
        copies=2,
        margin=(_DEPTH // 2, side // 2, side // 2),
        period=side,
        temporary_values=_TEMPORARY_VALUES[axes],
    )


def refine(steps: Steps, guide: Array, noise: Noise) -> Array:
    """Collective: return a new array. It and the `guide` are in the units of `steps.image`, and valid in the block."""
    result = steps.new_array()
    side = noise.block
    domain = steps.domain.deepened(side - 1)
    if any(0 < depth < side - 1 for depth in domain.halo):  # the ranks' own blocks are smaller still
        side = SMALL
    image = steps.image
    if domain.halo != steps.domain.halo:
        image = _in_frame(domain, steps.domain, image)
        guide = _in_frame(domain, steps.domain, guide)
        domain.exchange([image])
    domain.exchange([guide])
    strength = steps.options.strength * noise.strength
    sigma = noise.sigma * _caution(noise, image.ndim) * strength / steps.scale
    wiener = _Filter((_DEPTH, side, side)[-image.ndim :], noise, image.dtype)

    def filter_part(part: Box) -> None:
        around = wiener.covered_for(part)
        # Beyond the halo the mirror is wrong, but no block of this rank's pixels reaches there.
        noisy, smooth = (domain.mirrored(each, around, "symmetric") for each in (image, guide))
        filtered = wiener.apply(noisy, smooth, sigma, part.within(around))
        refined = np.multiply(filtered, sigma, out=steps.domain.reader(result)(part))
        if noise.along_z:  # the guide is then about as good, and errs in other places
            refined += _GUIDE_SHARE * (domain.reader(guide)(part) - refined)

    steps.workspace.threads.map(filter_part, list(_parts(domain.block, side)))
    return result


def _parts(block: Box, side: int) -> Iterator[Box]:
    """Cut a block into the parts that are filtered at once. With its margin, a row is whole vectors of blocks."""
    if len(block) == 2:
        return block.tiles((128, 512 - side))
    return block.cut((64 - 2 * _DEPTH, 64 - 2 * side, 256 - side))


def _caution(noise: Noise, axes: int) -> float:
    """Return the factor on sigma. An unsure level was taken low, and the filter would keep the rest."""
    if axes == 3:
        return _CORRELATED_VOLUME_CAUTION if noise.shape or noise.along_z else _WHITE_CAUTION[axes]
    if noise.name == "white":
        return _WHITE_CAUTION[axes]
    if noise.error > _TOO_UNSURE and not noise.is_chroma:  # then the level may as well be too high
        return 1.0
    if noise.photons:  # below a photon or so, the stabilised noise is weaker than planned
        return math.exp(-noise.traits.get("sparsity", 0) / 4)
    return math.exp(noise.error)


def _in_frame(deeper: Domain, domain: Domain, values: Array) -> Array:
    """Copy a block into an array over a deeper frame. Only Schwarz needs this, whose checkpoints fix its halo."""
    copy = np.empty(deeper.frame.shape, values.dtype)
    copy[deeper.inner] = values[domain.inner]
    return copy


class _Filter:
    """Calls the kernels, for blocks with these `sides`. `kernels/wiener.py` describes the folded arrays they take."""

    def __init__(self, sides: Shape, noise: Noise, dtype: np.dtype[np.floating]) -> None:
        self._sides = sides
        self._side = side = sides[-1]
        self._offsets = np.ascontiguousarray(_OFFSETS[side][:, -len(sides) :])
        self._spectrum = np.maximum(noise.spectrum_on(sides), 1e-6).ravel().astype(dtype)
        window = np.ones(())
        for length in sides:
            window = np.multiply.outer(window, _taper(length))
        self._window = window.ravel().astype(dtype)

    def covered_for(self, part: Box) -> Box:
        """Return all that the blocks over a part cover. They count from the image's corner, so that no cut shows."""
        spans = []
        for span, side in zip(part, self._sides, strict=True):
            spans.append(range((span.start // side - 1) * side, (math.ceil(span.stop / side) + 1) * side))
        return Box(*spans)

    def apply(self, noisy: Array, guide: Array, sigma: float, wanted: tuple[slice, ...]) -> Array:
        """Return the `wanted` part of the filtered array, in units of `sigma`."""
        side = self._side
        *outer, width = noisy.shape
        blocks = width // side
        room = math.ceil((blocks - 1) / LANES) * LANES + 1  # for the kernel's last vector
        folded = np.zeros((4, math.prod(outer) * side, room), noisy.dtype)[:, :, :blocks]
        unfolded = folded.reshape(4, *outer, side, blocks).swapaxes(-1, -2)  # by row, block, and column in the block
        for n, values in enumerate((noisy, guide)):
            np.multiply(values.reshape(*outer, blocks, side), 1 / sigma, out=unfolded[n])

        work = np.empty((2 * len(self._spectrum), LANES), noisy.dtype)
        arguments = side, self._offsets, self._spectrum, self._window, folded[2], folded[3], work
        if noisy.ndim == 2:
            plane_kernel.wiener(folded[0], folded[1], *arguments)
        else:
            volume_kernel.wiener(folded[0], folded[1], outer[1], *arguments)

        sums, weights = unfolded[2][wanted[:-1]], unfolded[3][wanted[:-1]]
        means = np.divide(sums, weights + 1e-30, order="C")
        return np.asarray(means.reshape(*means.shape[:-2], width)[..., wanted[-1]])


@functools.cache
def _taper(length: int) -> Array:
    """Return the weight of each pixel along a block."""
    return np.kaiser(length, 2)
