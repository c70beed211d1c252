"""Finding a piece that is not blank, its sample, and a region of it with detail."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvstokes_mpi.cli.trial.blocks import Block, Sampler, joined
from tvstokes_mpi.cli.trial.region import Cutout, Position, Wish, counting_axes, middle, part_around
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.image.regions import Region
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.undeclared import marker_candidate
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.sampling import runs
from tvstokes_mpi.planning.pieces import piece_at, piece_shape
from tvstokes_mpi.run.sharing import asked_among
from tvstokes_mpi.workspace import Array

# Bytes that are decoded: for the piece that is shown, and for each other that has a say in its noise model.
_BUDGET, _BUDGET_OF_OTHERS = 256 << 20, 64 << 20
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

    def choose(self, wish: Wish) -> tuple[Cutout, Excerpt | None]:
        """The part to show, and the sample of its piece. That may be blank only where the user has named the part."""
        for position in self._candidates(wish):
            excerpt = self.excerpt(position, _BUDGET)
            if excerpt:
                best = max(excerpt.blocks, key=Block.detail)
                return part_around(self._stack, self._options, position, best.centre, wish), excerpt
        if not wish.spans:
            raise InputError(f"all that was sampled of {self._stack.name} is blank; name a part of it with --region")
        centre = [size // 2 for size in piece_shape(self._stack)]
        return part_around(self._stack, self._options, middle(self._stack) | wish.position, centre, wish), None

    def _candidates(self, wish: Wish) -> Iterator[Position]:
        first = middle(self._stack) | wish.position
        yield first
        free = [axis for axis in first if axis not in wish.position]
        if not free:
            return
        others = self.fellows(first)
        if self._filled:
            regions = [self._filled[n] for n in asked_among(len(self._filled))]
            others = list(map(_centre_of, regions)) + others
        for other in others:
            yield first | {axis: other[axis] for axis in free}

    def fellows(self, position: Position) -> list[Position]:
        """The pieces of the same channel from which a run takes their shared noise model. None if it has no other."""
        axes = self._stack.axes
        counting = [axis for axis in counting_axes(self._stack) if axis != axes.channel]
        counts = [axes.shape[axis] for axis in counting]
        if not counts:
            return []
        indices = (map(int, np.unravel_index(n, counts)) for n in asked_among(math.prod(counts)))
        return [position | dict(zip(counting, index, strict=True)) for index in indices]

    def excerpt(self, position: Position, budget: int = _BUDGET_OF_OTHERS) -> Excerpt | None:
        """Of the piece at that position, unless it is blank wherever it is read."""
        stack = self._stack
        piece = piece_at(stack, self._options, position)
        if stack.is_alpha(piece[0]):
            return None
        sampler = Sampler(stack, piece, budget)
        blocks = sampler.spread_evenly()
        if self._adds_a_marker(blocks):
            return self.excerpt(position, budget)
        blank = [each for each in blocks if each.is_blank]
        full = [each for each in blocks if not each.is_blank]
        if len(full) < _ENOUGH * len(blocks):
            regions = [each for each in self._filled if _holds(each, position)]
            if regions:
                full += [each for each in sampler.within(regions) if not each.is_blank]
        if sampler.is_small:
            whole = sampler.whole()
            return None if whole.is_blank else Excerpt(whole.values, full or [whole])
        if not full:
            return None
        taken = full + blank[: len(full) // 8]  # by the blank ones, the estimate knows the padding
        taken = [taken[n] for n in runs(len(taken), 1, sampler.most_blocks)[:, 0]]
        return Excerpt(joined(taken, len(stack.axes.of_piece)), full)

    def _adds_a_marker(self, blocks: list[Block]) -> bool:
        """As a run's survey does, for a value that surely stands for missing pixels."""
        if self._stack.dtype.itemsize < 4 or self._options.missing == ():
            return False
        values = np.concatenate([each.values[np.isfinite(each.values)] for each in blocks])
        if not values.size:
            return False
        typical = np.sort(values[:: len(values) // 4096 + 1])
        found = marker_candidate(float(values.min()), float(values.max()), typical, self._stack.dtype)
        about = self._stack.description
        if not found or not found.certain or found.value in about.markers.values:
            return False
        about.markers = about.markers.added([found.value])
        return True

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
