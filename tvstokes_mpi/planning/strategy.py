"""Whether a run is the exact solve or goes in tiles, and how much memory those have."""

import math
from dataclasses import dataclass, replace

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.machine import size_text
from tvstokes_mpi.noise.blocks import LARGE, SMALL
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Partition
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.plane.counts import SPACING
from tvstokes_mpi.planning import sizing, tiling, workers
from tvstokes_mpi.planning.layout import Layout, arrange
from tvstokes_mpi.planning.pieces import piece_count, piece_shape, weights_of
from tvstokes_mpi.planning.tiling import Sizes, Tiling

_USABLE = 0.8  # of what the machine has free
_EXACT_LEEWAY = 1.1  # by which a whole solve may pass its estimate
_LEAST_ROOM = 48 << 20  # for the samples of the noise, and for encoding the output
_SPARE = 12 << 20  # for what the allocator keeps, and the pages of a file while they are read
_FOR_THREADS, _MOST_FOR_THREADS = 0.15, 512 << 20
_SURVEY_BYTES = 1000  # of each plane


@dataclass(frozen=True)
class Budget:
    """What a tiled run may take on each rank. `room` is beside the interpreter, and None stands for plenty."""

    stack: Stack
    options: Options
    ranks: int
    room: int | None
    held: int = 0  # bytes beside the tiles, such as a result in memory
    reason: str = ""  # why the run is tiled though nobody asked for that
    out_chunks: Sizes | None = None  # of an array that is written a whole core at a time

    def bytes_for(self, cut: Tiling) -> int:
        stack, pieces = self.stack, piece_count(self.stack, self.options)
        records = _SURVEY_BYTES * stack.axes.count + pieces * (sizing.RECORD_BYTES[1] + cut.count // 8)
        core = 8 * 3 ** (self.options.colour == "joint") * math.prod(cut.core) if self.out_chunks else 0
        solving = tiling.frame_bytes(cut.largest_frame, self.options) + sizing.decoding_bytes(
            stack, cut.largest_frame[-2:]
        )
        return self.held + stack.stored.resident + records + _SPARE + max(solving + core, _LEAST_ROOM)

    def _along_piece(self, chunks: Sizes | None) -> list[Sizes]:
        axes = self.stack.axes
        return [tuple(chunks[axis] for axis in (axes.z, axes.y, axes.x) if axis is not None)] if chunks else []

    def input_chunks(self) -> list[Sizes]:
        """Those that are decoded whole, if any."""
        return self._along_piece(self.stack.stored.chunks if self.stack.stored.is_encoded else None)

    def cut(self, reach: float = tiling.TYPICAL_REACH, has_transform: bool = True, block: int = LARGE) -> Tiling:
        """The tiles for parameters of this reach, and for a refinement, if there is one, in blocks of this side."""
        options = self.options
        shape = piece_shape(self.stack)
        if not options.refine:
            block = 0
        margin = tiling.margins(reach, weights_of(self.stack, options), block)
        step = 1
        if len(shape) == 2 and (has_transform or block):  # whose nodes and blocks count from a frame's corner
            step = math.lcm(SPACING, max(block, SMALL))
        whole = Tiling(shape, shape, margin, step)
        if options.tile:
            if len(options.tile) not in (1, len(shape)):
                raise InputError(
                    f"--tile needs one length or {len(shape)}, for {'a volume' if options.volume else 'an image'}"
                )
            sizes = options.tile * (len(shape) // len(options.tile))
            return self.checked(replace(whole, core=tuple(map(min, sizes, shape))))
        chunks, pieces = self.input_chunks() + self._along_piece(self.out_chunks), piece_count(self.stack, options)
        smallest = replace(whole, core=tuple(min(2 * margin, size) for margin, size in zip(margin, shape, strict=True)))
        if not self._fits(replace(smallest, shape=smallest.largest_frame)):
            return self.checked(smallest)
        # Room for threads is left whether there are any or not, so that their number does not change the tiles.
        modest = replace(self, room=self.room and self.room - int(min(_FOR_THREADS * self.room, _MOST_FOR_THREADS)))
        cuts = (tiling.fastest(whole, each._fits, chunks, self.ranks, pieces) for each in (modest, self))
        return self.checked(next(filter(None, cuts), smallest))

    def workers(self, cut: Tiling) -> int:
        """As many of those asked for as fit beside the tiles."""
        spare = math.inf if self.room is None else self.room - self.bytes_for(cut)
        return workers.within(spare, workers.thread_bytes(cut.largest_frame, self.options), self.options).workers

    def _fits(self, cut: Tiling) -> bool:
        return self.room is None or self.bytes_for(cut) <= self.room

    def checked(self, cut: Tiling) -> Tiling:
        if self.room is not None and not self._fits(cut):
            limit = f"--memory {size_text(self.options.memory)}" if self.options.memory else "the machine"
            raise InputError(
                f"not enough memory for tiles of {' x '.join(map(str, cut.core))}: a rank needs "
                f"{size_text(self.bytes_for(cut))} beside Python's own, "
                f"and {limit} leaves {size_text(max(self.room, 0))}"
            )
        return cut


def exact_bytes(layout: Layout, stack: Stack, held: int = 0) -> int:
    """What the whole solve takes on a rank, beside the interpreter."""
    return stack.stored.resident + sizing.memory_bytes(layout, stack) + held


def within_bound(need: int, options: Options, own: int) -> bool:
    """Whether a whole solve surely stays within --memory, of which the interpreter takes `own`."""
    return options.memory is None or own + max(_EXACT_LEEWAY * need, _LEAST_ROOM) + _SPARE <= options.memory


def decide(
    stack: Stack,
    options: Options,
    ranks: Ranks,
    own: int,
    held: int = 0,
    was_tiled: bool | None = None,
    partition: Partition | None = None,
    out_chunks: Sizes | None = None,
) -> Layout | Budget:
    """Collective: the exact solve wherever it fits, and else tiles.

    The interpreter takes `own` bytes, and the caller's results take `held`. `was_tiled` is of a run that this one
    continues. A `partition` is that of blocks that are cut already.
    """
    refusal = ""
    stays_tiled = was_tiled and not options.against_tiles
    if not (options.volume or options.tile or stays_tiled):
        with ranks.together():
            layout = arrange(stack.shape, stack.axes.count, ranks.size, options, partition)
        try:
            return _whole(layout, stack, ranks, own, held)
        except InputError as error:
            if options.scratch or (partition and ranks.size > 1):
                raise
            refusal = str(error)
        if options.against_tiles:
            raise InputError(f"{refusal}. It cannot go in tiles, as {options.against_tiles}")
        if was_tiled is False:
            raise InputError(
                f"{refusal}. It cannot go in tiles, as the checkpoint is of a whole solve; "
                f"delete {options.checkpoint} to start afresh"
            )

    room = int(_USABLE * sizing.room_for_each(ranks)) + stack.stored.resident
    if options.memory:
        room = min(room, options.memory - own)
    reason, _, _ = refusal.partition(". ")
    budget = Budget(stack, replace(options, grid=None, overlap=None), ranks.size, room, held, reason, out_chunks)
    try:
        budget.cut()
    except InputError:
        if refusal and not options.memory:
            raise InputError(refusal) from None
        raise
    return budget


def _whole(layout: Layout, stack: Stack, ranks: Ranks, own: int, held: int) -> Layout:
    """Collective: the layout with as many threads as fit. Refuses one that does not fit at all."""
    options = layout.options
    sizing.check_fit(layout, stack, ranks, held)
    need = exact_bytes(layout, stack, held)
    if not within_bound(need, options, own):
        raise InputError(f"the whole solve needs {size_text(own + need)} on each rank, too much for --memory")
    bound = (options.memory or math.inf) - own - _EXACT_LEEWAY * need - _LEAST_ROOM
    return workers.for_layout(layout, stack, ranks, need, bound)
