"""How many planes a rank holds beside its solve, so that no chunk is decoded or encoded once for each of them."""

import math
from dataclasses import dataclass

from tvstokes_mpi.io.disk.passes import STEP_BYTES
from tvstokes_mpi.io.image.cells import Cells
from tvstokes_mpi.io.image.regions import Sizes
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.writing.output import Chunking
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Partition
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.pieces import piece_depths

MOST_HELD = 1 << 30  # bytes, unless --memory allows more

_MOST_DECODINGS = 4
_CELL_PIXELS = 1 << 16  # of a plane, that are worth the bookkeeping of a cell
_MOST_CELL_BYTES = 1 << 23  # unless a chunk is larger
_COPIES_OF_A_CHUNK = 4  # while it is encoded
_COPIES_OF_A_MESSAGE = 4  # as it is made, packed, received and unpacked
_LARGEST_MESSAGE = 1 << 29  # bytes; an exchange cannot move 2 GiB


@dataclass(frozen=True)
class Batching:
    """What a run does about the chunks of its files."""

    read: Sizes | None = None  # along each axis, the planes that are read into memory together; None for no such step
    is_direct: bool = False  # whether results are gathered into whole chunks of the output, and need no raw copy
    decodings: float = 1.0  # how often the solve would decode the input's mean chunk
    memory: int = 0  # bytes on each rank

    @property
    def unpacks(self) -> bool:
        """Whether that is so often that a plain copy of the input is made first."""
        return self.decodings > _MOST_DECODINGS


def with_whole_pieces(depths: Sizes, stack: Stack, options: Options) -> Sizes:
    """Round the depths of a group of planes up, so that it cuts no piece."""
    return stack.axes.depths_of(tuple(map(max, depths, piece_depths(stack, options))))


def covering(first: Sizes, second: Sizes) -> Sizes:
    """The smallest multiples of the `first` that are no less than the `second`."""
    return tuple(a * math.ceil(b / a) for a, b in zip(first, second, strict=True))


def cells_of(stack: Stack, options: Options, chunks: Sizes, itemsize: int) -> Cells:
    """The parts of an image with these chunks that a whole solve gathers on one rank each."""
    axes = stack.axes
    depths = with_whole_pieces(chunks, stack, options)
    pixels = min(_CELL_PIXELS, _MOST_CELL_BYTES // (math.prod(depths) * itemsize))
    return Cells(axes, axes.with_footprint(depths, (chunks[axes.y], chunks[axes.x])), pixels)


def input_cells(stack: Stack, options: Options, depths: Sizes) -> Cells:
    """The cells in which the input is read, so many planes deep."""
    return cells_of(stack, options, stack.axes.with_footprint(depths, stack.unit), stack.dtype.itemsize)


def encoding_bytes(chunking: Chunking) -> int:
    """What a thread takes while it encodes."""
    return _COPIES_OF_A_CHUNK * max(math.prod(chunking.chunks) * chunking.itemsize, STEP_BYTES // 4)


def for_whole_solve(layout: Layout, stack: Stack, chunking: Chunking | None, room: float) -> Batching:
    """The best batching within `room` bytes. Writing comes first, since it saves disk as well as time."""
    options = layout.options
    memory = 0.0
    is_direct = False
    if chunking:
        cells = cells_of(stack, options, chunking.cell, chunking.itemsize)
        writing = _writing_bytes(layout, stack, cells, chunking.itemsize) + encoding_bytes(chunking)
        if writing <= room:
            is_direct = True
            memory = writing

    cut_chunks = _decodings(layout.partition, stack.unit) if stack.stored.is_encoded else 1.0
    depths = stack.depths
    if math.prod(depths) == 1 and cut_chunks <= 2:
        return Batching(None, is_direct, cut_chunks, int(memory))
    while True:
        reading = _held_bytes(layout, stack, input_cells(stack, options, depths), stack.dtype.itemsize)
        if memory + reading <= room:
            decodings = math.prod(stack.depths) / math.prod(depths)
            return Batching(depths, is_direct, decodings, int(memory + reading))
        if math.prod(depths) == 1:
            return Batching(None, is_direct, cut_chunks * math.prod(stack.depths), int(memory))
        depths = halved(depths)


def halved(depths: Sizes) -> Sizes:
    """Halve the depths along the first axis that allows it. Neighbours along the last lie closest in most files."""
    axis = next(axis for axis, depth in enumerate(depths) if depth > 1)
    return (*depths[:axis], math.ceil(depths[axis] / 2), *depths[axis + 1 :])


def _decodings(partition: Partition, unit: tuple[int, int]) -> float:
    """How many ranks' blocks the mean chunk reaches into."""
    decodings = 1.0
    for spans, size in zip(partition, unit, strict=True):
        touched = sum(math.ceil(span.stop / size) - span.start // size for span in spans)
        decodings *= touched / math.ceil(spans[-1].stop / size)
    return decodings


def _ranks(layout: Layout) -> int:
    return layout.teams * math.prod(layout.partition.grid)


def _piece_planes(layout: Layout, stack: Stack) -> int:
    return math.prod(piece_depths(stack, layout.options))


def _held_bytes(layout: Layout, stack: Stack, cells: Cells, itemsize: int) -> float:
    """Return the bytes of a rank's share of the cached cells, and of its block of a piece in transit."""
    planes = _piece_planes(layout, stack)
    block = planes * math.prod(layout.partition.block(0).shape) * itemsize
    groups = 1
    if layout.teams > 1:  # which may be at work on the end of one group and the start of another
        groups = min(math.ceil((layout.teams - 1) * planes / cells.groups.depth) + 1, len(cells.groups))
    own_cells = math.ceil(groups * cells.per_group / _ranks(layout)) * cells.values * itemsize
    if _ranks(layout) == 1:
        return own_cells + block
    if block > _LARGEST_MESSAGE:
        return math.inf
    return own_cells + _COPIES_OF_A_MESSAGE * block


def _writing_bytes(layout: Layout, stack: Stack, cells: Cells, itemsize: int) -> float:
    """A cell that one rank solves whole is written at once. So with shallow cells only a block's rim travels."""
    one_cell = cells.values * itemsize
    if cells.groups.depth > _piece_planes(layout, stack):
        return _held_bytes(layout, stack, cells, itemsize) + one_cell
    block = layout.partition.block(0).shape
    rim = 0
    for axis, parts in enumerate(layout.partition.grid):
        if parts > 1:
            rim += 2 * cells.footprint[axis] * block[1 - axis]
    rim_bytes = min(rim, math.prod(block)) * cells.groups.depth * itemsize
    if rim_bytes > _LARGEST_MESSAGE:
        return math.inf
    return one_cell + (_COPIES_OF_A_MESSAGE + 1) * rim_bytes
