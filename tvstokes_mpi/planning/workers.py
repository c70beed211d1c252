"""How many threads a run can use. They take only memory that is left over, so they never change how it is solved."""

import math
from dataclasses import replace

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning import sizing
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.pieces import piece_count
from tvstokes_mpi.planning.tiling import Sizes, passing_bytes
from tvstokes_mpi.solvers.strips import strip_count

_THREAD_BYTES = 12 << 20  # its stack, which a limit on data counts whole, and its temporary arrays
_SHARED_PLANE = 1 << 21  # pixels from which the threads work on one plane together
_BUSY_PLANE = 1 << 14  # pixels below which a plane is mostly Python's work, which threads only slow down


def planes_at_once(layout: Layout, stack: Stack, ranks: int) -> int:
    """More than 1 where threads take planes of their own. A checkpoint could then not be written within a plane."""
    options, count = layout.options, piece_count(stack, layout.options)
    if ranks > 1 or options.checkpoint or options.scratch or not _BUSY_PLANE <= math.prod(stack.shape) < _SHARED_PLANE:
        return 1
    return min(options.workers, count) if count >= 2 * strip_count(stack.shape, options.workers) else 1


def thread_bytes(frame: Sizes, options: Options) -> int:
    """For each further thread on one frame."""
    return _THREAD_BYTES + (sizing.strip_bytes(frame[1], options) if len(frame) == 2 else passing_bytes(frame, options))


def within(spare: float, each: int, options: Options) -> Options:
    return replace(options, workers=int(min(options.workers, 1 + max(spare, 0) / each)))


def for_layout(layout: Layout, stack: Stack, ranks: Ranks, need: int, bound: float) -> Layout:
    """Collective. The solve takes `need` bytes, and --memory leaves `bound` beside that."""
    if layout.options.workers == 1 and ranks.size == 1:
        return layout
    spare = min(0.8 * sizing.room_for_each(ranks) - need, bound)
    each = thread_bytes(layout.partition.block(0).grown(layout.halo).shape, layout.options)
    if planes_at_once(replace(layout, options=replace(layout.options, workers=2)), stack, ranks.size) > 1:
        each += sizing.memory_bytes(layout) + sizing.NOISE_BYTES
    return replace(layout, options=within(spare, each, layout.options))
