"""Giving back the texture that the solve took: a Wiener filter of the noisy image, with the result as its guide."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tvstokes_mpi.kernels import wiener as plane_kernel
from tvstokes_mpi.kernels.folding import fold, unfold
from tvstokes_mpi.kernels.volume import wiener as volume_kernel
from tvstokes_mpi.noise.blocks import SMALL
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.parallel.domain import Domain
from tvstokes_mpi.parallel.geometry import Box, split
from tvstokes_mpi.pipeline.needs import Needs
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.workspace import LANES, Array, Shape, aligned_zeros

_DEPTH = volume_kernel.DEPTH
_SLAB = 2 * _DEPTH  # slices by which the filter moves through a part
# Factors on sigma, since the guide keeps some noise.
_WHITE_CAUTION = {2: 1.1, 3: 1.0}
_CORRELATED_VOLUME_CAUTION = 1.15
_TOO_UNSURE = 0.8  # an error in the logarithm of the noise's power
_GUIDE_SHARE = 0.35  # in the result, where the noise runs through the slices
# By the number of axes: the most rows and columns of a part that is filtered at once.
_PART = {2: (352, 352), 3: (160, 160)}
# Where each grid of blocks begins along z, y and x, by the blocks' side. No two grids share a row or a column.
_OFFSETS = {
    8: np.array([(5 * n % _DEPTH, n, 3 * n % 8) for n in range(8)]),
    16: np.array([(5 * n % _DEPTH, 2 * n + n % 2, (6 * n + n // 2 % 2) % 16) for n in range(8)]),
}


def needs(side: int) -> Needs:
    """Return what the stage needs for blocks of this side. Beyond half a block, their window leaves little."""
    return Needs(
        halo=SMALL - 1,
        wanted_halo=side - 1,
        copies=2,
        margin=(_DEPTH // 2, side // 2, side // 2),
        period=side,
        temporary_values=functools.partial(_temporary_values, side),
    )


def _temporary_values(side: int, shape: Sequence[int]) -> int:
    """Return the size of the folded slabs of the largest part of a volume, wherever that lies among the blocks."""
    squares = 1
    for size, most in zip(shape[-2:], _PART[3], strict=True):
        length = math.ceil(size / math.ceil(size / most))
        squares *= math.ceil(length / side) + 3
    return 4 * (_SLAB + _DEPTH) * side * side * _room_for(squares)


def _room_for(squares: int) -> int:
    """Return the length of a folded row: an odd number of cache lines, or all rows would compete for a few."""
    return (squares // LANES + 2 | 1) * LANES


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
    wiener = _Filter(side, noise, image.ndim, image.dtype)
    threads = steps.workspace.threads

    def filter_part(part: Box) -> None:
        refined = steps.domain.reader(result)(part)
        wiener.apply(image, guide, domain.frame, sigma, part, refined)
        if noise.along_z:  # the guide is then about as good, and errs in other places
            for own, smooth in zip(refined, domain.reader(guide)(part), strict=True):
                own += _GUIDE_SHARE * (smooth - own)

    threads.map(filter_part, list(_parts(domain.block, threads.count)))
    return result


def _parts(block: Box, threads: int) -> Iterator[Box]:
    """Cut a block into parts of about equal size, with as many for each thread."""
    counts = [math.ceil(size / most) for size, most in zip(block.shape[-2:], _PART[len(block)], strict=True)]
    if len(block) == 3:
        counts.insert(0, 1)
    if math.prod(counts) % threads:
        counts[0] = math.ceil(counts[0] / threads) * threads
    spans = []
    for span, count in zip(block, counts, strict=True):
        spans.append([span[each.start : each.stop] for each in split(len(span), min(count, len(span)))])
    return itertools.starmap(Box, itertools.product(*spans))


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
    """Calls the kernels, for blocks of this `side`. A plane is a volume of one slice to it."""

    def __init__(self, side: int, noise: Noise, axes: int, dtype: np.dtype[np.floating]) -> None:
        sides = (_DEPTH, side, side)[-axes:]
        self._sides = sides
        self._kernel = plane_kernel.wiener if axes == 2 else volume_kernel.wiener
        self._offsets = np.ascontiguousarray(_OFFSETS[side][:, -axes:])
        self._spectrum = np.maximum(noise.spectrum_on(sides), 1e-6).ravel().astype(dtype)
        self._window = _window(sides).astype(dtype)

    def apply(self, noisy: Array, guide: Array, frame: Box, sigma: float, part: Box, result: Array) -> None:
        """Filter a `part` of two arrays over a `frame` into the `result`, which has the part's shape."""
        side = self._sides[-1]
        # The blocks count from the image's corner, so that no cut shows. Beyond a halo the mirror is wrong, but no
        # block of this rank's pixels reaches there.
        around = Box(*map(_covered_for, part, self._sides))
        indices = list(map(_mirrored, around, frame))
        corner = [span.start for span in part.within(around)]
        overlap = _DEPTH
        if noisy.ndim == 2:
            noisy, guide, result = noisy[None], guide[None], result[None]
            indices.insert(0, np.zeros(1, int))
            corner.insert(0, 0)
            overlap = 0
        slices, rows, columns = indices
        across = len(columns) // side
        squares = len(rows) // side * across
        room = _room_for(squares)
        layers = aligned_zeros((4, min(len(slices), _SLAB + overlap), side * side, room), noisy.dtype)
        work = aligned_zeros((2 * len(self._spectrum), LANES), noisy.dtype)

        held = 0  # slices that the slab before has left at the front
        for start in range(0, len(slices) - overlap, _SLAB):
            wanted = slices[start : start + _SLAB + overlap]
            folded = layers[:, : len(wanted)].reshape(4, -1, room)[:, :, :squares]
            for n, values in enumerate((noisy, guide)):
                fold(folded[n, held * side * side :], values, wanted[held:], rows, columns, side, 1 / sigma)
            given = side, across, self._offsets, self._spectrum, self._window
            self._kernel(folded[0], folded[1], *given, folded[2], folded[3], work)

            first = max(corner[0] - start, 0)
            finished = result[start + first - corner[0] : max(start + len(wanted) - overlap - corner[0], 0)]
            unfold(finished, folded[2], folded[3], (first, corner[1], corner[2]), side, across, sigma)
            if len(wanted) == _SLAB + overlap:
                held = overlap
                for each in layers:
                    each[:held] = each[_SLAB:]
                layers[2:, held:] = 0


def _covered_for(span: range, side: int) -> range:
    """Return all that the blocks over a span cover, along one axis."""
    return range((span.start // side - 1) * side, (math.ceil(span.stop / side) + 1) * side)


def _mirrored(span: range, frame: range) -> Array:
    """Return the indices of a span in an array over a frame, which is mirrored at its ends."""
    indices = np.arange(span.start - frame.start, span.stop - frame.start) % (2 * len(frame))
    return np.minimum(indices, 2 * len(frame) - 1 - indices)


@functools.cache
def _window(sides: Shape) -> Array:
    """Return the weight of each pixel of a block."""
    return np.ravel(functools.reduce(np.multiply.outer, [np.kaiser(length, 2) for length in sides]))
