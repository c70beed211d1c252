"""The memory and disk that a run needs, and the refusal of one that cannot fit."""

import math
from collections import Counter

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.room import check_room
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.machine import Limit, memory_limits, size_text
from tvstokes_mpi.noise.blocks import LARGE
from tvstokes_mpi.options import GRADIENT, Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.poisson.columns import MOST_ALLREDUCE_ROWS
from tvstokes_mpi.poisson.local import group_width
from tvstokes_mpi.poisson.transforms import fast_length, strip_height
from tvstokes_mpi.solvers.strips import REACH
from tvstokes_mpi.workspace import RING, Shape, plane_bytes

INTERPRETER_BYTES = 160 << 20  # Python with NumPy, SciPy, h5py, Numba and MPI loaded, and the JIT cache warm
SLIGHT_BYTES = 16 << 20  # for less, asking the system about its limits would take a good part of the run
LEAST_ROOM = 48 << 20  # for the samples of the noise, and for the passes over the files
SPARE_BYTES = 12 << 20  # for what the allocator keeps

_TILE_BYTES = 3 << 20  # temporary arrays of the work that goes tile by tile
NOISE_BYTES = 6 << 20  # the noise estimate, which is over before planes in memory are touched
_JOINT_NOISE_BYTES = 24 << 20
_TUNING_BYTES = 40 << 20
RECORD_BYTES = 10_500, 13_500  # of each plane of a stack, on every rank: on the only one, and on one of several
# Planes over the frame at the peak, beside the Poisson solver's. Step 2 of chambolle with irv2 needs no more.
_PLANES = {"primal-dual": 8, "chambolle": 7, "schwarz": 19}
_SAVED_PLANES = {"primal-dual": 7, "chambolle": 4, "schwarz": 8}


def _colour_planes(options: Options) -> int:
    """What is held for each colour of a joint solve: its result, and on request its tau."""
    return (options.colour == "joint") * (3 if options.save else 1)


def plane_shapes(layout: Layout, rank: int) -> list[Shape]:
    """What a rank's workspace holds at its fullest."""
    partition, method = layout.partition.extended(), layout.options.method
    height, width = (partition.block(rank).grown(layout.halo) & Box.of(partition.shape)).shape
    frequencies = math.ceil(fast_length(partition.shape[1]) / partition.grid[1])
    if layout.options.projection == "slabs":
        frequencies = fast_length(len(partition.block(rank).columns))
    count = _PLANES[method] - 2 * (layout.options.variant == GRADIENT) + 3 * _colour_planes(layout.options)
    shapes = [(height, width)] * count + [(height, max(width, frequencies))]
    if method == "primal-dual":
        shapes += [(min(RING, height), width)] * 2
    if method == "schwarz":
        shapes += [(height, group_width(width, partition.shape[1]))]
    return shapes


def workspace_bytes(layout: Layout) -> int:
    """For the rank with the largest frame, which is among the first two and the last of each axis."""
    rows, columns = layout.partition.grid
    ranks = {r * columns + c for r in (0, min(1, rows - 1), rows - 1) for c in (0, min(1, columns - 1), columns - 1)}
    return max(sum(plane_bytes(shape, layout.options.precision) for shape in plane_shapes(layout, r)) for r in ranks)


def memory_bytes(layout: Layout, stack: Stack | None = None) -> int:
    """The peak of the heaviest rank, above the interpreter's own."""
    options, (rows, columns) = layout.options, layout.partition.grid
    itemsize = np.dtype(options.precision).itemsize
    (height, width), length = layout.partition.block(0).shape, fast_length(layout.partition.shape[1] + 1)
    halos = 4 * _SAVED_PLANES[options.method] * max(layout.halo[0] * width, layout.halo[1] * height) * itemsize
    halos += strip_bytes(width, options) if rows > 1 else 0
    transforms = (
        4 * strip_height(length) * length * itemsize + 8 * (2 * min(rows, MOST_ALLREDUCE_ROWS) + 16) * length // columns
    )
    vectors = 8 * (24 if options.projection == "slabs" else 8) * layout.partition.shape[0]
    decoding = decoding_bytes(stack, (height, width)) if stack else 0
    samples = max(_TUNING_BYTES * options.tune, _JOINT_NOISE_BYTES * (options.colour == "joint")) * itemsize // 4
    passing = max(halos, transforms + vectors, decoding, samples, _deepened_bytes(layout))
    records = _record_bytes(layout, stack) if stack else 0
    return _TILE_BYTES + passing + records + (NOISE_BYTES if options.scratch else workspace_bytes(layout))


def _deepened_bytes(layout: Layout) -> int:
    """Schwarz's halo is too shallow for the refinement's large blocks, so that copies two planes into deeper frames."""
    options = layout.options
    if not (options.refine and options.method == "schwarz" and any(layout.halo)):
        return 0
    frame = layout.partition.block(0).grown((LARGE, LARGE))
    return 2 * math.prod(frame.shape) * np.dtype(options.precision).itemsize


def strip_bytes(width: int, options: Options) -> int:
    """For a further strip of a sweep: its patch and its ring."""
    patch, ring = (plane_bytes((height, width), options.precision) for height in (4 * REACH, RING))
    return _SAVED_PLANES["primal-dual"] * patch + 2 * ring


def decoding_bytes(stack: Stack, block: tuple[int, ...]) -> int:
    """For a block: a chunk as stored, as decoded and as handed over, and the row that `Stack.rereader` keeps."""
    if not stack.stored.chunks:
        return 0
    chunk = math.prod(stack.stored.chunks) if stack.stored.is_encoded else math.prod(map(min, stack.unit, block))
    row = min(stack.unit[0], block[0]) * block[1] * (stack.may_have_gaps or bool(stack.description.alpha))
    return 3 * chunk * stack.dtype.itemsize + row * (stack.dtype.itemsize + 2)


def _record_bytes(layout: Layout, stack: Stack) -> int:
    return stack.axes.count * RECORD_BYTES[layout.teams * math.prod(layout.partition.grid) > 1]


def checkpoint_bytes(layout: Layout) -> int:
    """The size of one checkpoint. The old one stays until the new one is whole."""
    options = layout.options
    return (
        (_SAVED_PLANES[options.method] + 2 * _colour_planes(options))
        * math.prod(layout.partition.extended().shape)
        * np.dtype(options.precision).itemsize
    )


def _limits(ranks: Ranks) -> tuple[list[tuple[Limit, int]], int]:
    """Collective: each limit with the number of ranks that share it, and the number on this node."""
    limits = list(memory_limits())
    neighbours = ranks.collect_on_node({limit.owner for limit in limits})
    sharers = Counter(owner for owners in neighbours for owner in owners)
    return [(limit, sharers[limit.owner]) for limit in limits], len(neighbours)


def room_for_each(ranks: Ranks) -> int:
    """Collective: the memory that every rank can still take."""
    return -int(ranks.max(np.array([-min(limit.room // count for limit, count in _limits(ranks)[0])]))[0])


def check_fit(layout: Layout, stack: Stack, ranks: Ranks, extra: int = 0) -> None:
    """Collective: refuse a run that would exhaust a node, a cgroup, a process limit or the scratch disk."""
    need, scratch = memory_bytes(layout, stack) + extra, layout.options.scratch
    if need < SLIGHT_BYTES and ranks.size == 1 and not scratch:
        return
    limits, neighbours = _limits(ranks)
    with ranks.together():
        for limit, count in limits:
            if need * count > limit.room:
                whose = f"{count} ranks need" if count > 1 else "it needs"
                remedy = "more ranks on more nodes" + ("" if scratch else ", or --scratch DIR")
                image = f"a {stack.shape[0]} x {stack.shape[1]} image"
                if 2 * _record_bytes(layout, stack) > need:
                    image, remedy = f"the records of {stack.axes.count} planes", "several shorter stacks"
                raise InputError(
                    f"not enough memory for {image}: "
                    f"{whose} {size_text(need * count)}, and {limit.name} leaves {size_text(max(limit.room, 0))}. "
                    f"Use {remedy}; `tvstokes plan` sizes the job"
                )
        if scratch:
            check_room(scratch, workspace_bytes(layout) * neighbours, "scratch files")
