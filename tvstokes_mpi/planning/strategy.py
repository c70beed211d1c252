"""Whether a run is the exact solve or goes in tiles, and how much memory those have."""

import math
from dataclasses import replace

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.regions import Sizes
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.writing.output import Chunking
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Partition
from tvstokes_mpi.planning import batches, sizing, workers
from tvstokes_mpi.planning.batches import Batching
from tvstokes_mpi.planning.budget import Budget
from tvstokes_mpi.planning.layout import Layout, arrange
from tvstokes_mpi.planning.site import Site
from tvstokes_mpi.planning.sizing import LEAST_ROOM, SPARE_BYTES
from tvstokes_mpi.system.machine import size_text

_USABLE = 0.8  # of what the machine has free
_EXACT_LEEWAY = 1.1  # by which a whole solve may pass its estimate

Plan = Layout | Budget  # a whole solve, or tiles


def batching_of(plan: Plan, stack: Stack, chunking: Chunking | None) -> Batching:
    """How a plan reads and writes. For tiles that are not cut yet, it is as for typical ones."""
    if isinstance(plan, Layout):
        return batches.for_whole_solve(plan, stack, chunking, plan.batch_room)
    return plan.batching(plan.typical_cut)


def file_threads(plan: Plan, stack: Stack, chunking: Chunking | None) -> int:
    """How many threads decode and encode. Each has room for chunks of a usual size."""
    options = plan.options
    if not workers.shares_coding(stack, chunking):
        return 1
    count = options.workers if isinstance(plan, Layout) else plan.workers(plan.typical_cut)
    need = sizing.decoding_bytes(stack, (1, 1))
    if chunking:
        need = max(need, batches.encoding_bytes(chunking))
    if options.memory and need > workers.THREAD_BYTES:
        return 1
    return count


def exact_bytes(layout: Layout, stack: Stack, held: int = 0) -> int:
    """What the whole solve takes on a rank, beside the interpreter."""
    return stack.stored.resident + sizing.memory_bytes(layout, stack) + held


def within_bound(need: int, options: Options, own: int) -> bool:
    """Whether a whole solve surely stays within --memory, of which the interpreter takes `own`."""
    return options.memory is None or own + max(_EXACT_LEEWAY * need, LEAST_ROOM) + SPARE_BYTES <= options.memory


def decide(
    stack: Stack,
    options: Options,
    site: Site,
    own: int,
    held: int = 0,
    was_tiled: bool | None = None,
    partition: Partition | None = None,
    out_chunks: Sizes | None = None,
    chunking: Chunking | None = None,
) -> Plan:
    """Collective: the exact solve wherever it fits, and else tiles. Both a run and `tvstokes plan` ask this.

    The interpreter takes `own` bytes, and the caller's results take `held`. `was_tiled` is of a run that this one
    continues. A `partition` is that of blocks that are cut already.
    `out_chunks` and `chunking` are as in `Budget`. Under --best, a run that has no room to refine goes on without.
    """
    arguments = site, own, held, was_tiled, partition, out_chunks, chunking
    try:
        return _decide(stack, options, *arguments)
    except InputError:
        if not (options.best and options.refine):
            raise
    return _decide(stack, replace(options, refine=False), *arguments)


def _decide(
    stack: Stack,
    options: Options,
    site: Site,
    own: int,
    held: int,
    was_tiled: bool | None,
    partition: Partition | None,
    out_chunks: Sizes | None,
    chunking: Chunking | None,
) -> Plan:
    refusal = ""
    stays_tiled = was_tiled and not options.against_tiles
    if not (options.volume or options.tile or stays_tiled):
        with site.ranks.together():
            layout = arrange(stack.shape, stack.axes.count, site.size, options, partition)
        try:
            return _whole(layout, stack, site, own, held, chunking)
        except InputError as error:
            if options.scratch or (partition and site.size > 1):
                raise
            refusal = str(error)
        if options.against_tiles:
            raise InputError(f"{refusal}. It cannot go in tiles, as {options.against_tiles}")
        if was_tiled is False:
            raise InputError(
                f"{refusal}. It cannot go in tiles, as the checkpoint is of a whole solve; "
                f"delete {options.checkpoint} to start afresh"
            )

    room = _USABLE * site.room_for_each() + stack.stored.resident
    if options.memory:
        room = min(room, options.memory - own)
    reason, _, _ = refusal.partition(". ")
    tiled = replace(options, grid=None, overlap=None)
    budget = Budget(
        stack, tiled, site.size, None if math.isinf(room) else int(room), held, reason, out_chunks, chunking
    )
    try:
        budget.checked(budget.typical_cut)
    except InputError:
        if refusal and not options.memory:
            raise InputError(refusal) from None
        raise
    return budget


def _whole(layout: Layout, stack: Stack, site: Site, own: int, held: int, chunking: Chunking | None) -> Layout:
    """Collective: the layout with as large batches, then as many threads, as fit. Refuses one that cannot fit."""
    options = layout.options
    sizing.check_fit(layout, stack, site, held)
    need = exact_bytes(layout, stack, held)
    if not within_bound(need, options, own):
        raise InputError(f"the whole solve needs {size_text(own + need)} on each rank, too much for --memory")
    bound = math.inf
    if options.memory:
        bound = options.memory - own - _EXACT_LEEWAY * need
    room = _batch_room(need, options, own)
    if batches.for_whole_solve(layout, stack, chunking, room).memory > sizing.SLIGHT_BYTES:
        room = min(room, _USABLE * site.room_for_each() - need)
    taken = batches.for_whole_solve(layout, stack, chunking, room).memory
    layout = replace(layout, batch_room=taken if options.memory else int(max(room, 0)))
    with_coding = workers.shares_coding(stack, chunking)
    return workers.for_layout(layout, stack, site, need + taken, bound - taken - LEAST_ROOM, with_coding)


def _batch_room(need: int, options: Options, own: int) -> float:
    """What a whole solve that takes `need` bytes may hold of its files, if the machine has that much."""
    if options.memory:
        return options.memory - own - _EXACT_LEEWAY * need - sizing.NOISE_BYTES - SPARE_BYTES
    if options.scratch:  # which is for memory that is short
        return sizing.SLIGHT_BYTES
    return max(batches.MOST_HELD, need)
