"""Giving back the texture that the solve took: a Wiener filter of the noisy image, with the result as its guide."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.kernels.wiener import DEPTH, copy_crossings, new_work, wiener
from tvstokes_mpi.noise.blocks import SMALL
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.parallel.domain import Domain
from tvstokes_mpi.parallel.geometry import Box, split
from tvstokes_mpi.pipeline.needs import Needs
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.workspace import Array, Shape

# Factors on sigma, since the guide keeps some noise.
_WHITE_CAUTION = {2: 1.1, 3: 1.0}
_CORRELATED_VOLUME_CAUTION = 1.15
_TOO_UNSURE = 0.8  # an error in the logarithm of the noise's power
_GUIDE_SHARE = 0.35  # in the result, where the noise runs through the slices
# By the number of axes: the most rows and columns of a part that is filtered at once.
_PART = {2: (352, 352), 3: (160, 160)}
# Where each grid of blocks begins along z, y and x, by the blocks' side. No two grids share a row or a column.
_OFFSETS = {
    8: np.array([(5 * n % DEPTH, n, 3 * n % 8) for n in range(8)]),
    16: np.array([(5 * n % DEPTH, 2 * n + n % 2, (6 * n + n // 2 % 2) % 16) for n in range(8)]),
}


def needs(side: int) -> Needs:
    """Return what the stage needs for blocks of this side. Beyond half a block, their window leaves little."""
    return Needs(
        halo=SMALL - 1,
        wanted_halo=side - 1,
        copies=2,
        margin=(DEPTH // 2, side // 2, side // 2),
        period=side,
        temporary_values=functools.partial(_temporary_values, side),
    )


def _temporary_values(side: int, shape: Sequence[int]) -> int:
    """Return the size of the rings of slices for the largest part of a volume."""
    area = 1
    for size, most in zip(shape[-2:], _PART[3], strict=True):
        area *= math.ceil(size / math.ceil(size / most)) + 2 * (side - 1)
    return 4 * 2 * DEPTH * area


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
    blocks = _Blocks.of(side, noise, image)
    threads = steps.workspace.threads

    def filter_part(part: Box) -> None:
        refined = steps.domain.reader(result)(part)
        of_part = _Filter(blocks, image, guide, domain.frame, part, sigma)
        if image.ndim == 2:
            of_part.filter_plane(refined)
        else:
            of_part.filter_volume(refined)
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


@dataclass(frozen=True)
class _Blocks:
    """What the kernel needs to know of the blocks. A plane's have one slice."""

    side: int
    spectrum: Array
    window: Array

    @classmethod
    def of(cls, side: int, noise: Noise, image: Array) -> "_Blocks":
        sides = (DEPTH, side, side)[-image.ndim :]
        spectrum = np.maximum(noise.spectrum_on(sides), 1e-6).reshape(-1, side, side)
        window = _window(sides).astype(image.dtype).reshape(spectrum.shape)
        return cls(side, np.ascontiguousarray(spectrum.swapaxes(1, 2), image.dtype), window)


class _Filter:
    """Filters one `part` of an image and its guide, which are arrays over a `frame`.

    It works on copies that are mirrored at the frame's ends. Beyond a halo the mirror is wrong, but no block of this
    rank's pixels reaches there.
    """

    def __init__(self, blocks: _Blocks, image: Array, guide: Array, frame: Box, part: Box, sigma: float) -> None:
        self._blocks, self._frame, self._part, self._sigma = blocks, frame, part, sigma
        self._inputs = [each.reshape(-1, *each.shape[-2:]) for each in (image, guide)]
        reach = blocks.side - 1
        rows, columns = (range(span.start - reach, span.stop + reach) for span in part[-2:])
        self._rows = _mirrored(rows, frame.rows)
        self._columns = _mirrored(columns, frame.columns)
        self._corners = _OFFSETS[blocks.side].copy()
        self._corners[:, 1:] -= rows.start, columns.start  # the grids count from the image's corner, so no cut shows
        self._corners[:, 1:] %= blocks.side
        slots = 1 if image.ndim == 2 else 2 * DEPTH
        self._copies = np.zeros((4, slots, len(rows), len(columns)), image.dtype)  # image, guide, sums and weights
        self._work = new_work(blocks.window)

    def filter_plane(self, result: Array) -> None:
        self._corners[:, 0] = 0
        self._load(0, np.zeros(1, int))
        self._add_layer()
        self._finish(0, result[None])

    def filter_volume(self, result: Array) -> None:
        """Go through the slices. Each layer of blocks begins in the older half of the ring, and completes it."""
        span, frame = self._part[0], self._frame[0]
        older, newer = 0, DEPTH
        first = (span.start // DEPTH - 1) * DEPTH
        self._load(older, _mirrored(range(first, first + DEPTH), frame))
        for front in range(first, span.stop, DEPTH):
            self._load(newer, _mirrored(range(front + DEPTH, front + 2 * DEPTH), frame))
            self._add_layer()
            own = range(max(front, span.start), min(front + DEPTH, span.stop))
            if own:
                self._finish(older + own.start - front, result[own.start - span.start : own.stop - span.start])
            self._copies[2:, older : older + DEPTH] = 0
            self._corners[:, 0] += newer - older
            older, newer = newer, older

    def _load(self, slot: int, slices: Array) -> None:
        for copy, values in zip(self._copies[:2], self._inputs, strict=True):
            copy_crossings(copy[slot : slot + len(slices)], values, slices, self._rows, self._columns, 1 / self._sigma)

    def _add_layer(self) -> None:
        image, guide, sums, weights = self._copies
        wiener(image, guide, self._corners, self._blocks.spectrum, self._blocks.window, sums, weights, self._work)

    def _finish(self, slot: int, result: Array) -> None:
        reach = self._blocks.side - 1
        sums, weights = self._copies[2:, slot : slot + len(result), reach:-reach, reach:-reach]
        np.divide(sums, weights, out=result)
        result *= self._sigma


def _mirrored(span: range, frame: range) -> Array:
    """Return the indices of a span in an array over a frame, which is mirrored at its ends."""
    indices = np.arange(span.start - frame.start, span.stop - frame.start) % (2 * len(frame))
    return np.minimum(indices, 2 * len(frame) - 1 - indices)


@functools.cache
def _window(sides: Shape) -> Array:
    """Return the weight of each pixel of a block."""
    return np.ravel(functools.reduce(np.multiply.outer, [np.kaiser(length, 2) for length in sides]))
