"""How many threads a run can use. They take only memory that is left over, so they never change how it is solved."""

import math
from dataclasses import replace

import numpy as np

from tvstokes_mpi.io.image.regions import Sizes
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.writing.output import Chunking
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.planning import sizing
from tvstokes_mpi.planning.decks import BUSY_PLANE
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.pieces import piece_count
from tvstokes_mpi.planning.site import Site
from tvstokes_mpi.planning.tiling import passing_bytes
from tvstokes_mpi.solvers.strips import strip_count

STACK_BYTES = 8 << 20  # of a thread; a limit on data counts it whole, but next to none of it becomes resident
THREAD_BYTES = STACK_BYTES + (4 << 20)  # with its temporary arrays
_SHARED_PLANE = 1 << 21  # pixels from which the threads work on one plane together


def planes_at_once(layout: Layout, stack: Stack, ranks: int) -> int:
    """More than 1 where threads take planes of their own. A checkpoint could then not be written within a plane."""
    options = layout.options
    count = piece_count(stack, options)
    if ranks > 1 or options.checkpoint or options.scratch:
        return 1
    if not BUSY_PLANE <= math.prod(stack.shape) < _SHARED_PLANE:  # threads only slow Python's own work down
        return 1
    return min(options.workers, count) if count >= 2 * strip_count(stack.shape, options.workers) else 1


def shares_coding(stack: Stack, chunking: Chunking | None) -> bool:
    """Whether there are chunks to decode or to encode, which a second set of threads does."""
    return stack.stored.is_encoded or chunking is not None


def thread_bytes(frame: Sizes, options: Options, with_coding: bool) -> int:
    """What each further worker on one frame takes."""
    size = THREAD_BYTES
    if with_coding:
        size += THREAD_BYTES
    if len(frame) == 2:
        return size + sizing.strip_bytes(frame[1], options)
    return size + passing_bytes(frame, options)


def within(spare: float, each: int, options: Options) -> Options:
    """The options with no more workers than fit into the `spare` bytes, where `each` further one takes so many."""
    return replace(options, workers=int(min(options.workers, 1 + max(spare, 0) / each)))


def for_layout(layout: Layout, stack: Stack, site: Site, need: int, bound: float, with_coding: bool) -> Layout:
    """Collective. The solve takes `need` bytes, and --memory leaves `bound` beside that."""
    if layout.options.workers == 1 and site.size == 1:
        return layout
    spare = min(0.8 * site.room_for_each() - need, bound)
    each = thread_bytes(layout.partition.block(0).grown(layout.halo).shape, layout.options, with_coding)
    if planes_at_once(replace(layout, options=replace(layout.options, workers=2)), stack, site.size) > 1:
        each += sizing.memory_bytes(layout) + sizing.NOISE_BYTES
        if with_coding:  # a plane on its way from a cell, and to another
            each += math.prod(stack.shape) * (stack.dtype.itemsize + np.dtype(layout.options.precision).itemsize)
    return replace(layout, options=within(spare, each, layout.options))
