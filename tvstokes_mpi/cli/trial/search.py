"""Finding a piece that is not blank, its sample, and a region of it with detail."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvstokes_mpi.cli.trial.blocks import Block, BlockReader, joined
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.image.regions import Region
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.sampling import runs
from tvstokes_mpi.planning.pieces import piece_at, piece_shape
from tvstokes_mpi.run.held import declare_sure_marker
from tvstokes_mpi.run.region import Cutout, Position, RequestedRegion, counting_axes, middle, part_around
from tvstokes_mpi.run.sharing import MOST_ASKED, asked_among
from tvstokes_mpi.workspace import Array

# Bytes that are decoded: for the piece that is shown, and for each other that has a say in its noise model.
_BUDGET, _BUDGET_OF_OTHERS = 256 << 20, 64 << 20
_MOST_PROBED = 1024  # pieces, for whether they are blank
_MOST_LISTED = 200_000  # chunks
_ENOUGH = 0.5  # of the blocks must hold something, or else the file is asked where its data are
_FULL = 0.25  # of the largest chunk's size. Blank ones that were stored all the same are far smaller


@dataclass(frozen=True)
class Excerpt:
    """The `image` stands for a piece when its noise is measured. It is the piece itself if that is small."""

    image: Array
    blocks: list[Block]  # those that are not blank


class Search:
    """Looks through one image for what is worth showing."""

    def __init__(self, stack: Stack, options: Options) -> None:
        self._stack = stack
        self._options = options

    def choose(self, requested: RequestedRegion) -> tuple[Cutout, Excerpt | None]:
        """Return the part to show, and the sample of its piece. That is blank only if the user named it."""
        for position in self._candidates(requested):
            excerpt = self.excerpt(position, _BUDGET)
            if excerpt:
                best = max(excerpt.blocks, key=Block.detail)
                return part_around(self._stack, self._options, position, best.centre, requested), excerpt
        if not requested.spans:
            raise InputError(f"all that was sampled of {self._stack.name} is blank; name a part of it with --region")
        centre = [size // 2 for size in piece_shape(self._stack)]
        return part_around(
            self._stack, self._options, middle(self._stack) | requested.position, centre, requested
        ), None

    def _candidates(self, requested: RequestedRegion) -> Iterator[Position]:
        first = middle(self._stack) | requested.position
        yield first
        free = [axis for axis in first if axis not in requested.position]
        if not free:
            return
        others = self._in_channel(first, asked_among(self._count_in_channel()))
        if self._filled:
            regions = [self._filled[n] for n in asked_among(len(self._filled))]
            others = list(map(_centre_of, regions)) + others
        for other in others:
            yield first | {axis: other[axis] for axis in free}

    def asked_for_noise(self, position: Position) -> list[Position]:
        """Return the pieces of a channel from which a run takes their shared noise model, or none for a lone piece.

        A run passes over blank pieces. To know them all takes reading them all, so in a large stack some are probed.
        """
        count = self._count_in_channel()
        if count == 1:
            return []
        stack = self._stack
        decoded = math.prod(piece_shape(stack)) * math.prod(stack.depths) * stack.dtype.itemsize
        most_probed = min(max(_BUDGET // decoded, 1), _MOST_PROBED)
        if most_probed < min(count, MOST_ASKED + 1):
            return self._in_channel(position, asked_among(count))
        probed = self._in_channel(position, runs(count, 1, most_probed)[:, 0].tolist())
        varying = [each for each in probed if self._varies(each)]
        if not varying:
            return []
        return [varying[n] for n in asked_among(len(varying))]

    def _varies(self, position: Position) -> bool:
        return not BlockReader(self._stack, piece_at(self._stack, self._options, position), 0).whole().is_blank

    def _counting_axes(self) -> list[int]:
        return [axis for axis in counting_axes(self._stack) if axis != self._stack.axes.channel]

    def _count_in_channel(self) -> int:
        return math.prod(self._stack.axes.shape[axis] for axis in self._counting_axes())

    def _in_channel(self, position: Position, numbers: Iterable[int]) -> list[Position]:
        """Return the positions of the pieces that have these numbers within the channel of a position."""
        axes = self._counting_axes()
        counts = [self._stack.axes.shape[axis] for axis in axes]
        indices = (map(int, np.unravel_index(number, counts)) for number in numbers)
        return [position | dict(zip(axes, index, strict=True)) for index in indices]

    def excerpt(self, position: Position, budget: int = _BUDGET_OF_OTHERS) -> Excerpt | None:
        """Return the excerpt of the piece at that position, unless it is blank wherever it is read."""
        stack = self._stack
        piece = piece_at(stack, self._options, position)
        if stack.is_alpha(piece[0]):
            return None
        reader = BlockReader(stack, piece, budget)
        blocks = reader.spread_evenly()
        if declare_sure_marker(stack, self._options, [each.values for each in blocks]):
            return self.excerpt(position, budget)
        blank = [each for each in blocks if each.is_blank]
        full = [each for each in blocks if not each.is_blank]
        if len(full) < _ENOUGH * len(blocks):
            regions = [each for each in self._filled if _holds(each, position)]
            if regions:
                full += [each for each in reader.within(regions) if not each.is_blank]
        if reader.is_small:
            whole = reader.whole()
            return None if whole.is_blank else Excerpt(whole.values, full or [whole])
        if not full:
            return None
        taken = full + blank[: len(full) // 8]  # by the blank ones, the estimate knows the padding
        taken = [taken[n] for n in runs(len(taken), 1, reader.most_blocks)[:, 0]]
        return Excerpt(joined(taken, len(stack.axes.of_piece)), full)

    @cached_property
    def _filled(self) -> list[Region]:
        """The chunks that hold something, as far as the file can tell without their being read."""
        list_written = self._stack.stored.list_written
        if not list_written:
            return []
        with reading(self._stack.name):
            written = list(itertools.islice(list_written(), _MOST_LISTED))
        largest = max((size for _, size in written), default=0)
        filled = [region for region, size in written if size >= _FULL * largest]
        return sorted(filled, key=lambda region: [part.start for part in region])


def _centre_of(region: Region) -> Position:
    return {axis: (part.start + part.stop) // 2 for axis, part in enumerate(region)}


def _holds(region: Region, position: Position) -> bool:
    return all(region[axis].start <= index < region[axis].stop for axis, index in position.items())
