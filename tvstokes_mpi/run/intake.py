"""From the input's planes to what `estimate/` and `pipeline/` take: sources of samples, and loaded blocks."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tvstokes_mpi.estimate.sampler import Sampler
from tvstokes_mpi.estimate.sources import InMemory, Source
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.reading.gathering import Gatherer
from tvstokes_mpi.io.reading.loading import load
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.domain import Domain, Reader
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.rectangles import Rectangles
from tvstokes_mpi.pipeline.pieces import Block
from tvstokes_mpi.pipeline.solution import Solution
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.workspace import Array


class _InFile(Source):
    """A piece that no rank holds, whose samples are read from its file."""

    def __init__(self, gatherer: Gatherer, planes: Sequence[int], found: Survey, precision: str) -> None:
        super().__init__(gatherer.ranks, planes, gatherer.stack.shape, found)
        self._gatherer = gatherer
        self._precision = precision

    def take(self, wanted: Rectangles) -> Array:
        values = self._gatherer.take(wanted)
        values -= self.found.offset
        values /= self.found.scale
        return values.astype(self._precision)


def sampler_of_file(gatherer: Gatherer, planes: Sequence[int], found: Survey, options: Options) -> Sampler:
    """Return a sampler that reads a piece's samples through the gatherer."""
    return Sampler(_InFile(gatherer, planes, found, options.precision), options)


def sampler_of_block(block: Block, options: Options) -> Sampler:
    """Return a sampler for a piece that the ranks have loaded, and not yet prepared."""
    return Sampler(InMemory(block.steps.domain, block.channels, block.found), options)


def with_data_range(options: Options, stack: Stack) -> Options:
    """Return the options with the data range that the input's type implies, unless they give one."""
    return replace(options, data_range=options.data_range or stack.data_range)


def load_block(stack: Stack, planes: Sequence[int], found: Survey, steps: Steps) -> Block:
    """Collective: read this rank's block of a piece. Alpha is not read, as it is not solved."""
    is_volume = steps.image.ndim == 3
    block = Block.empty(steps, 1 if is_volume else len(planes), found)
    threads = steps.workspace.threads
    if stack.is_alpha(planes[0]):
        return block
    if is_volume:
        whole = Domain(Box.of(stack.shape))
        threads.map(lambda z: load(stack, planes[z], found, whole, steps.image[z]), range(len(planes)))
        return block
    for plane, channel in zip(planes, block.channels, strict=True):
        load(stack, plane, found, steps.domain, channel, threads)
    return block


def result_reader(solution: Solution, stack: Stack, plane: int, block: Box, z: int | None = None) -> Reader:
    """Return a reader of a block of a plane's result, or of the slice `z` of a volume's.

    Pixels that are unchanged come from the input, to the last digit.
    """

    def in_piece(read: Reader, box: Box) -> Array:
        return read(box) if z is None else read(Box(range(z, z + 1), *box))[0]

    if not (solution.is_the_input or solution.untouched):
        return partial(in_piece, solution.image)
    reread = stack.rereader(plane, block)

    def read_with_input(box: Box) -> Array:
        if solution.is_the_input:
            return reread(box)[0]
        values = in_piece(solution.image, box)
        is_untouched = in_piece(solution.untouched.read, box)
        if is_untouched.any():
            np.copyto(values, reread(box)[0], where=is_untouched)
        return values

    return read_with_input
