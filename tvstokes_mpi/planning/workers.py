"""How many threads a run can use. They take only memory that is left over, so they never change how it is solved."""

import math
from dataclasses import replace

from tvstokes_mpi.io.stack import Stack
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning import sizing
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.pieces import body_count
from tvstokes_mpi.planning.tiling import Sizes, passing_bytes

_THREAD_BYTES = 12 << 20  # its stack, which a limit on data counts whole, and its temporary arrays
_SHARED_PLANE = 1 << 21  # pixels from which the threads work on one plane together
_BUSY_PLANE = 1 << 14  # pixels below which a plane is mostly Python's work, which threads only slow down


def takes_whole_planes(layout: Layout, stack: Stack, ranks: int) -> bool:
    """Whether each thread takes planes of its own. A checkpoint could then not be written within a plane."""
    options = layout.options
    is_long = body_count(stack, options) >= 2 * options.workers
    return ranks == 1 and is_long and _BUSY_PLANE <= math.prod(stack.shape) < _SHARED_PLANE and not options.checkpoint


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
    if takes_whole_planes(replace(layout, options=replace(layout.options, workers=1)), stack, ranks.size):
        each += sizing.memory_bytes(layout) + sizing.NOISE_BYTES
    return replace(layout, options=within(spare, each, layout.options))
