"""The memory and disk that a run needs, and the refusal of one that cannot fit."""

import itertools
import math

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.room import check_room
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import GRADIENT, Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.planning.decks import deck_shapes
from tvstokes_mpi.planning.layout import Layout, stage_needs
from tvstokes_mpi.planning.site import Site
from tvstokes_mpi.poisson.columns import MOST_ALLREDUCE_ROWS
from tvstokes_mpi.poisson.local import group_width
from tvstokes_mpi.poisson.transforms import fast_length, strip_height
from tvstokes_mpi.solvers.strips import REACH
from tvstokes_mpi.system.machine import size_text
from tvstokes_mpi.workspace import RING, Shape, plane_bytes

SLIGHT_BYTES = 16 << 20  # for less, asking the system about its limits would take a good part of the run
LEAST_ROOM = 48 << 20  # for the samples of the noise, and for the passes over the files
SPARE_BYTES = 12 << 20  # for what the allocator keeps

_INTERPRETER_BYTES = 160 << 20  # Python with NumPy, SciPy, h5py, the formats' libraries and the kernels loaded
_MPI_BYTES = _MATPLOTLIB_BYTES = 16 << 20
_TILE_BYTES = 3 << 20  # temporary arrays of the work that goes tile by tile
NOISE_BYTES = 6 << 20  # the noise estimate, which is over before planes in memory are touched
_JOINT_NOISE_BYTES = 24 << 20
_TUNING_BYTES = 40 << 20
_PLANE_BYTES = 2500  # that each plane of a stack leaves in memory: its survey, and its parameters for an HDF5 output
RECORD_BYTES = 13_500  # of a plane's settings and report, where those are held in memory
# Planes over the frame at the peak, beside the Poisson solver's. Step 2 of chambolle with irv2 needs no more.
_PLANES = {"primal-dual": 8, "chambolle": 7, "schwarz": 19}
_SAVED_PLANES = {"primal-dual": 7, "chambolle": 4, "schwarz": 8}


def interpreter_bytes(ranks: int, options: Options) -> int:
    """Return what each of so many ranks takes before it reads a pixel."""
    size = _INTERPRETER_BYTES
    if ranks > 1:
        size += _MPI_BYTES
    if options.preview:
        size += _MATPLOTLIB_BYTES
    return size


def _colour_planes(options: Options) -> int:
    """What is held for each colour of a joint solve: its result, and on request its tau."""
    if options.colour != "joint":
        return 0
    return 3 if options.save else 1


def plane_shapes(layout: Layout, rank: int) -> list[Shape]:
    """What a rank's workspace holds at its fullest."""
    partition = layout.partition.extended()
    method = layout.options.method
    height, width = (partition.block(rank).grown(layout.halo) & Box.of(partition.shape)).shape
    frequencies = math.ceil(fast_length(partition.shape[1]) / partition.grid[1])
    if layout.options.projection == "slabs":
        frequencies = fast_length(len(partition.block(rank).columns))
    count = _PLANES[method] + 3 * _colour_planes(layout.options)
    if layout.options.variant == GRADIENT:  # which has no pressure, and projects in place
        count -= 2
    shapes: list[Shape] = [(height, width)] * count
    shapes += [(height, max(width, frequencies))]
    if method == "primal-dual":
        shapes += [(min(RING, height), width)] * 2
    if layout.deck > 1:
        shapes += deck_shapes(layout.partition.shape, layout.deck)
    if method == "schwarz":
        shapes += [(height, group_width(width, partition.shape[1]))]
    return shapes


def workspace_bytes(layout: Layout) -> int:
    """The workspace of the rank with the largest frame, which is among the first two and the last of each axis."""
    rows, columns = layout.partition.grid
    largest = 0
    for row, column in itertools.product({0, min(1, rows - 1), rows - 1}, {0, min(1, columns - 1), columns - 1}):
        shapes = plane_shapes(layout, row * columns + column)
        largest = max(largest, sum(plane_bytes(shape, layout.options.precision) for shape in shapes))
    return largest


def memory_bytes(layout: Layout, stack: Stack | None = None) -> int:
    """The peak of the heaviest rank, above the interpreter's own."""
    lasting = NOISE_BYTES if layout.options.scratch else workspace_bytes(layout)
    passing = [_halo_bytes(layout), _projection_bytes(layout), _sample_bytes(layout.options), _deepened_bytes(layout)]
    if stack:
        lasting += stack.axes.count * _PLANE_BYTES
        passing.append(decoding_bytes(stack, layout.partition.block(0).shape, bands=layout.partition.grid[1]))
    return _TILE_BYTES + lasting + max(passing)


def _halo_bytes(layout: Layout) -> int:
    """The buffers of an exchange, and the patch that hides it."""
    options = layout.options
    height, width = layout.partition.block(0).shape
    values = max(layout.halo[0] * width, layout.halo[1] * height)
    size = 4 * _SAVED_PLANES[options.method] * values * np.dtype(options.precision).itemsize
    if layout.partition.grid[0] > 1:
        size += strip_bytes(width, options)
    return size


def _projection_bytes(layout: Layout) -> int:
    rows, columns = layout.partition.grid
    height, width = layout.partition.shape
    length = fast_length(width + 1)
    strips = 4 * strip_height(length) * length * np.dtype(layout.options.precision).itemsize
    partial_sums = 8 * (2 * min(rows, MOST_ALLREDUCE_ROWS) + 16) * length // columns
    whole_columns = 24 if layout.options.projection == "slabs" else 8
    return strips + partial_sums + 8 * whole_columns * height


def _sample_bytes(options: Options) -> int:
    size = 0
    if options.tune:
        size = _TUNING_BYTES
    elif options.colour == "joint":
        size = _JOINT_NOISE_BYTES
    return size * np.dtype(options.precision).itemsize // 4


def _deepened_bytes(layout: Layout) -> int:
    """Return the size of the copies that stages make, since Schwarz's halo is shallower than they want."""
    options = layout.options
    if options.method != "schwarz" or not any(layout.halo):
        return 0
    needs = stage_needs(2, options)
    frame = layout.partition.block(0).grown((needs.wanted_halo, needs.wanted_halo))
    return needs.copies * frame.size * np.dtype(options.precision).itemsize


def strip_bytes(width: int, options: Options) -> int:
    """What a further strip of a sweep takes: its patch and its ring."""
    patch, ring = (plane_bytes((height, width), options.precision) for height in (4 * REACH, RING))
    return _SAVED_PLANES["primal-dual"] * patch + 2 * ring


def decoding_bytes(stack: Stack, block: tuple[int, ...], bands: int = 1) -> int:
    """What reading a block takes: a chunk as stored, decoded and handed over, and `Stack.rereader`'s rows."""
    if not stack.stored.chunks:
        return 0
    chunk = math.prod(stack.stored.chunks) if stack.stored.is_encoded else math.prod(map(min, stack.unit, block))
    row = 0
    if stack.may_have_gaps or stack.description.alpha:
        row = min(bands * stack.unit[0], block[0]) * block[1]
    return 3 * chunk * stack.dtype.itemsize + row * (stack.dtype.itemsize + 2)


def report_bytes(stack: Stack, options: Options) -> int:
    """Return what the report takes as a program gets it. The tiles of a volume count their own."""
    return 0 if options.volume else stack.axes.count * RECORD_BYTES


def checkpoint_bytes(layout: Layout) -> int:
    """The size of one checkpoint. The old one stays until the new one is whole."""
    options = layout.options
    return (
        (_SAVED_PLANES[options.method] + 2 * _colour_planes(options))
        * math.prod(layout.partition.extended().shape)
        * np.dtype(options.precision).itemsize
    )


def check_fit(layout: Layout, stack: Stack, site: Site, extra: int = 0) -> None:
    """Collective: refuse a run that would exhaust a node, a cgroup, a process limit or the scratch disk."""
    need = memory_bytes(layout, stack) + extra
    scratch = layout.options.scratch
    if need < SLIGHT_BYTES and site.size == 1 and not scratch:
        return
    limits, neighbours = site.limits()
    with site.ranks.together():
        for limit, count in limits:
            if need * count > limit.room:
                whose = f"{count} ranks need" if count > 1 else "it needs"
                remedy = "more ranks on more nodes" + ("" if scratch else ", or --scratch DIR")
                image = f"a {stack.shape[0]} x {stack.shape[1]} image"
                if 2 * (stack.axes.count * _PLANE_BYTES + min(extra, report_bytes(stack, layout.options))) > need:
                    image, remedy = f"the records of {stack.axes.count} planes", "several shorter stacks"
                raise InputError(
                    f"not enough memory for {image}: "
                    f"{whose} {size_text(need * count)}, and {limit.name} leaves {size_text(max(limit.room, 0))}. "
                    f"Use {remedy}; `tvstokes plan` sizes the job"
                )
        if scratch and limits:
            check_room(scratch, workspace_bytes(layout) * neighbours, "scratch files")
