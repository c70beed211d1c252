"""The memory of a tiled run, and the tiles that suit it and its files."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.regions import Sizes, are_whole_chunks
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.writing.output import Chunking
from tvstokes_mpi.noise.blocks import LARGE
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.planning import batches, sizing, tiling, workers
from tvstokes_mpi.planning.batches import Batching
from tvstokes_mpi.planning.pieces import piece_count, piece_shape, weights_of
from tvstokes_mpi.planning.sizing import LEAST_ROOM, SPARE_BYTES
from tvstokes_mpi.planning.tiling import Tiling
from tvstokes_mpi.system.machine import size_text

_FOR_THREADS, _MOST_FOR_THREADS = 0.15, 512 << 20
_SURVEY_BYTES = 1000  # of each plane
_OPEN_SLICE_BYTES = 1 << 16
# What smaller or flatter tiles may cost, as a share of the solve, to save a raw copy of the output or of the input.
_WORTH_WRITING_DIRECTLY, _WORTH_HOLDING_THE_INPUT = 0.3, 0.2


@dataclass(frozen=True)
class Budget:
    """What a tiled run may take on each rank. `room` is beside the interpreter, and None stands for plenty."""

    stack: Stack
    options: Options
    ranks: int
    room: int | None
    held: int = 0  # bytes beside the tiles, such as a result in memory
    reason: str = ""  # why the run is tiled though nobody asked for that
    out_chunks: Sizes | None = None  # of a caller's array that is written a whole core at a time
    chunking: Chunking | None = None  # of an output file

    @cached_property
    def typical_cut(self) -> Tiling:
        """The tiles to expect, before the parameters are known."""
        return self.cut()

    def cut(self, reach: float = tiling.TYPICAL_REACH, has_transform: bool = True, block: int = LARGE) -> Tiling:
        """The tiles for parameters of this reach, and for a refinement, if there is one, in blocks of this side."""
        options = self.options
        shape = piece_shape(self.stack)
        if not options.refine:
            block = 0
        whole = tiling.uncut(shape, weights_of(self.stack, options), reach, has_transform, block)
        if options.tile:
            if len(options.tile) not in (1, len(shape)):
                raise InputError(
                    f"--tile needs one length or {len(shape)}, for {'a volume' if options.volume else 'an image'}"
                )
            sizes = options.tile * (len(shape) // len(options.tile))
            return self.checked(replace(whole, core=tuple(map(min, sizes, shape))))
        least = tuple(min(2 * margin, size) for margin, size in zip(whole.margin, shape, strict=True))
        smallest = replace(whole, core=least)
        if not self._fits(replace(smallest, shape=smallest.largest_frame), Batching()):
            return self.checked(smallest)
        # Room for threads is left whether there are any or not, so that their number does not change the tiles.
        modest = self
        if self.room:
            modest = replace(self, room=self.room - int(min(_FOR_THREADS * self.room, _MOST_FOR_THREADS)))
        return self.checked(modest._fastest(whole) or self._fastest(whole) or smallest)

    def _fastest(self, whole: Tiling) -> Tiling | None:
        pieces = piece_count(self.stack, self.options)
        best, least_cost = None, math.inf
        for batching in self._batchings():
            chunks = [self._along_piece(each) for each in (self._input_chunks(), self.out_chunks) if each]
            unit = None
            if self.chunking and batching.is_direct:
                unit = self._along_piece(self.chunking.chunks)
            tasks = max(pieces // self._pieces_in(self.batch_depths(batching)), 1)
            found = tiling.fastest(whole, partial(self._fits, batching=batching), chunks, unit, self.ranks, tasks)
            if found is None:
                continue
            cut, cost = found
            cost *= pieces / tasks
            if self.chunking and not batching.is_direct:
                cost *= 1 + _WORTH_WRITING_DIRECTLY
            if self._wants_holding() and not batching.read:
                cost *= 1 + _WORTH_HOLDING_THE_INPUT
            if cost < least_cost:
                best, least_cost = cut, cost
        return best

    def batching(self, cut: Tiling) -> Batching:
        """The best that these tiles allow."""
        allowed = [each for each in self._batchings() if self._fits(cut, each)]
        if not self.chunking or not are_whole_chunks(cut.core, self._along_piece(self.chunking.chunks), cut.shape):
            allowed = [each for each in allowed if not each.is_direct]
        best = allowed[0] if allowed else Batching()
        return replace(best, decodings=self._decodings(cut, best), memory=self._batch_bytes(cut, best))

    def _batchings(self) -> list[Batching]:
        """Return the ways to batch reads and writes, from the fastest to the one with the least memory."""
        reads: list[Sizes | None] = [None]
        if self._wants_holding():
            reads.insert(0, self.stack.depths)
        directs = [True, False] if self.chunking else [False]
        return [Batching(read, is_direct) for is_direct, read in itertools.product(directs, reads)]

    def _wants_holding(self) -> bool:
        return bool(self.stack.stored.chunks) or math.prod(self.stack.depths) > 1

    def _decodings(self, cut: Tiling, batching: Batching) -> float:
        """How often the solve decodes the input's mean chunk."""
        chunks = self._input_chunks()
        if batching.read:
            return cut.decodings(self._along_piece(chunks)) if chunks else 1.0
        depth = math.prod(self.stack.depths)
        if not chunks:
            return depth
        in_planes = self.stack.axes.with_footprint([1] * len(chunks), self.stack.unit)
        return depth * cut.decodings(self._along_piece(in_planes), keeps_columns=False)

    def _input_chunks(self) -> Sizes | None:
        """Return the sizes of the input's chunks, if they must be decoded whole."""
        return self.stack.stored.chunks if self.stack.stored.is_encoded else None

    def _along_piece(self, sizes: Sizes) -> Sizes:
        return tuple(sizes[axis] for axis in self.stack.axes.of_piece)

    def batch_depths(self, batching: Batching) -> Sizes:
        """Return how many planes, along each axis, one rank solves the same tile of in a row."""
        ones = (1,) * len(self.stack.axes.shape)
        written = ones
        if self.chunking and batching.is_direct:
            written = self.chunking.chunks
        return batches.with_whole_pieces(batches.covering(written, batching.read or ones), self.stack, self.options)

    def _layers_in(self, depths: Sizes) -> int:
        """The planes of a group, or its volumes."""
        axes = self.stack.axes
        whole = batches.with_whole_pieces(depths, self.stack, self.options)
        return math.prod(whole[axis] for axis in axes.others if axis != axes.z)

    def _pieces_in(self, depths: Sizes) -> int:
        return self._layers_in(depths) // self._layers_in((1,) * len(depths))

    def _batch_bytes(self, cut: Tiling, batching: Batching) -> int:
        size = 0
        if batching.read:
            *leading, width = cut.largest_frame
            chunk_width = self.stack.unit[1]
            if cut.keeps_columns(chunk_width):
                width += 2 * (chunk_width + cut.margin[-1])
            size += self._layers_in(batching.read) * math.prod(leading) * width * self.stack.dtype.itemsize
        if self.chunking and batching.is_direct:
            size += self._layers_in(self.batch_depths(batching)) * math.prod(cut.core) * self.chunking.itemsize
            size += batches.encoding_bytes(self.chunking)
        return size

    def bytes_for(self, cut: Tiling, batching: Batching) -> int:
        """The peak of a rank with one thread."""
        stack = self.stack
        frame = cut.largest_frame
        pieces = piece_count(stack, self.options)
        records = _SURVEY_BYTES * stack.axes.count + pieces * (sizing.RECORD_BYTES + cut.count // 8)
        solving = tiling.frame_bytes(frame, self.options) + sizing.decoding_bytes(stack, frame[-2:])
        solving += self._batch_bytes(cut, batching)
        if self.out_chunks:
            planes = 3 if self.options.colour == "joint" else 1
            solving += planes * math.prod(cut.core) * np.dtype(np.float64).itemsize
        if stack.stored.keep_open and len(frame) == 3:
            solving += _OPEN_SLICE_BYTES * frame[0]
        return self.held + stack.stored.resident + records + SPARE_BYTES + max(solving, LEAST_ROOM)

    def workers(self, cut: Tiling) -> int:
        """Return how many of the requested threads fit in memory beside the tiles."""
        spare = math.inf if self.room is None else self.room - self.bytes_for(cut, self.batching(cut))
        return workers.within(spare, self.thread_bytes(cut), self.options).workers

    def thread_bytes(self, cut: Tiling) -> int:
        return workers.thread_bytes(cut.largest_frame, self.options, workers.shares_coding(self.stack, self.chunking))

    def _fits(self, cut: Tiling, batching: Batching) -> bool:
        if not self.options.memory and self._batch_bytes(cut, batching) > batches.MOST_HELD:
            return False
        return self.room is None or self.bytes_for(cut, batching) <= self.room

    def checked(self, cut: Tiling) -> Tiling:
        if self.room is not None and not self._fits(cut, Batching()):
            limit = f"--memory {size_text(self.options.memory)}" if self.options.memory else "the machine"
            raise InputError(
                f"not enough memory for tiles of {' x '.join(map(str, cut.core))}: a rank needs "
                f"{size_text(self.bytes_for(cut, Batching()))} beside Python's own, "
                f"and {limit} leaves {size_text(max(self.room, 0))}"
            )
        return cut
