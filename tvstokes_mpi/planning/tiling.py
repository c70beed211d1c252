"""Cutting an image or a volume into tiles that overlap, each of which one rank solves by itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tvstokes_mpi.io.image.regions import Sizes
from tvstokes_mpi.noise.blocks import SMALL
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.pipeline.pieces import needs_of
from tvstokes_mpi.planning.layout import arrange, stage_needs
from tvstokes_mpi.planning.sizing import memory_bytes, plane_shapes
from tvstokes_mpi.workspace import RING, Array, Shape, plane_bytes

TYPICAL_REACH = 1.6  # the larger of delta and 1 / alpha, in units of the noise

# By the number of dimensions. The margin is in pixels for each unit of reach.
_MARGIN, _LEAST_MARGIN, _MOST_MARGIN = {2: 15, 3: 4}, {2: 16, 3: 4}, {2: 256, 3: 48}
_LARGEST = {2: 5_000_000, 3: 18_000_000}  # values of a frame; larger ones would gain next to nothing
_UNCUT = 1 << 21  # values of an image that is not worth cutting for the sake of idle ranks
# Costs in units of the solve for one value: of a tile, of writing a row that is not whole, and of decoding a value.
_PER_TILE, _PER_ROW, _PER_DECODED = 20_000, 64, 0.05
_BRICK_PLANES = 14
_BYTES_PER_SLICE_VALUE = 48  # of the temporary arrays of work that goes slice by slice


@dataclass(frozen=True)
class Tiling:
    """A cut of an image or a volume into tiles.

    Each has a `core`, which is its part of the result, and a `margin` around it. Both make up its frame.
    Frames begin at multiples of `step`.
    """

    shape: Sizes
    core: Sizes
    margin: Sizes
    step: int = 1

    @property
    def counts(self) -> Sizes:
        return tuple(math.ceil(size / core) for size, core in zip(self.shape, self.core, strict=True))

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    def with_core_along(self, axis: int, length: int) -> "Tiling":
        core = list(self.core)
        core[axis] = length
        return replace(self, core=tuple(core))

    def _core(self, axis: int, n: int) -> range:
        return range(n * self.core[axis], min((n + 1) * self.core[axis], self.shape[axis]))

    def core_of(self, tile: int) -> Box:
        """Return a tile's core. Tiles count in reading order."""
        position = map(int, np.unravel_index(tile, self.counts))
        return Box(*[self._core(axis, n) for axis, n in enumerate(position)])

    def frame_around(self, core: Box) -> Box:
        """Return a core with its margins, as far as the image goes."""
        spans = []
        for axis, span in enumerate(core):
            start, stop = self._frame_bounds(axis, span.start, span.stop)
            spans.append(range(int(start), int(stop)))
        return Box(*spans)

    def _frame_bounds(self, axis: int, start: int | Array, stop: int | Array) -> tuple[Array, Array]:
        """Where the frame around a core starts and stops. Arrays give that for many cores."""
        margin = self.margin[axis]
        first = np.maximum(start - margin, 0) // self.step * self.step
        return first, np.minimum(stop + margin, self.shape[axis])

    def _frames_along(self, axis: int) -> tuple[Array, Array]:
        """Where they start and stop. They may be many thousands."""
        cores = np.arange(0, self.shape[axis], self.core[axis])
        return self._frame_bounds(axis, cores, cores + self.core[axis])

    def frame_lengths(self, axis: int) -> Array:
        starts, stops = self._frames_along(axis)
        return np.asarray(stops - starts)

    @property
    def largest_frame(self) -> Sizes:
        return tuple(int(self.frame_lengths(axis).max()) for axis in range(len(self.shape)))

    @property
    def values(self) -> int:
        """The number of values in all frames."""
        return math.prod(int(self.frame_lengths(axis).sum()) for axis in range(len(self.shape)))

    def keeps_columns(self, chunk_width: int) -> bool:
        """Whether a rank keeps the chunks that a tile shares with the next in its row, as they are few enough."""
        return 1 < chunk_width <= self.core[-1] < self.shape[-1]

    def decoded_along(self, axis: int, chunk: int, keeps_columns: bool = True) -> int:
        """The length that is decoded to read all frames, from chunks of that length."""
        size = self.shape[axis]
        if keeps_columns and axis == len(self.shape) - 1 and self.keeps_columns(chunk):
            return size
        starts, stops = self._frames_along(axis)
        starts = starts // chunk * chunk
        stops = np.minimum((stops + chunk - 1) // chunk * chunk, size)
        return int((stops - starts).sum())

    def decodings(self, chunks: Sizes, keeps_columns: bool = True) -> float:
        """How often the mean chunk is decoded."""
        decoded = [self.decoded_along(axis, chunk, keeps_columns) for axis, chunk in enumerate(chunks)]
        return math.prod(decoded) / math.prod(self.shape)


def margins(reach: float, weights: tuple[float, ...], block: int) -> Sizes:
    """Return a tile's margin along each axis. `block` is the side of the refinement's blocks, or 0 without it.

    A cut's effect on the solve dies away within a distance that grows with the smoothing and with the axis's weight.
    """
    n = len(weights)
    found = []
    for weight, for_stages in zip(weights, needs_of(n, block).margin[-n:], strict=True):
        solving = min(max(math.ceil(_MARGIN[n] * reach * weight), _LEAST_MARGIN[n]), _MOST_MARGIN[n])
        found.append(solving + for_stages)
    return tuple(found)


def uncut(shape: Sizes, weights: tuple[float, ...], reach: float, has_transform: bool, block: int) -> Tiling:
    """Return one tile for a whole piece, with the margin and the step that smaller ones need."""
    step = 1
    if len(shape) == 2 and (has_transform or block):  # in a plane, the stages' grids count from the frame's corner
        step = needs_of(2, max(block, SMALL)).period
    return Tiling(shape, shape, margins(reach, weights, block), step)


def frame_planes(frame: Sizes, options: Options) -> list[Shape]:
    """What a rank's workspace holds for a frame."""
    if len(frame) == 2:
        return plane_shapes(arrange((frame[0], frame[1]), 1, 1, options), 0)
    depth, height, width = frame
    volume: Shape = depth * height, width
    ring: Shape = depth * min(height, RING), width
    return [volume] * _BRICK_PLANES + [ring] * 3


def frame_bytes(frame: Sizes, options: Options) -> int:
    """The peak while a frame is solved, above the interpreter's own."""
    if len(frame) == 2:
        return memory_bytes(arrange((frame[0], frame[1]), 1, 1, replace(options, tune=False)))
    planes = sum(plane_bytes(shape, options.precision) for shape in frame_planes(frame, options))
    return planes + passing_bytes(frame, options)


def passing_bytes(brick: Sizes, options: Options) -> int:
    """What a thread's temporary arrays take."""
    for_stages = stage_needs(3, options).temporary_values(brick) * np.dtype(options.precision).itemsize
    return max(_BYTES_PER_SLICE_VALUE * max(brick[:2]) * brick[2], for_stages)


def fastest(
    whole: Tiling, fits: Callable[[Tiling], bool], chunks: list[Sizes], unit: Sizes | None, ranks: int, pieces: int
) -> tuple[Tiling, float] | None:
    """The cut of `whole` that `fits` and takes least time for all pieces, and that time in units of a value's solve.

    `chunks` are those of arrays that it had better not cut, and `unit` is what it must not cut.
    """
    if math.prod(whole.shape) <= _UNCUT and fits(whole):
        return whole, 0.0
    axes = range(len(whole.shape))
    units = unit or (1,) * len(axes)
    choices = [_cores(whole, axis, chunks, units[axis]) for axis in axes]

    def over_all(measure: Callable[[Tiling, int], float]) -> np.ndarray:
        """Return for every combination of the choices the product of a measure along each axis."""
        product = np.ones(())
        for axis, lengths in enumerate(choices):
            cuts = [whole.with_core_along(axis, length) for length in lengths]
            product = np.multiply.outer(product, [measure(cut, axis) for cut in cuts])
        return product

    tiles = over_all(lambda cut, axis: cut.counts[axis])
    work = over_all(lambda cut, axis: cut.frame_lengths(axis).sum()) + _PER_TILE * tiles
    work += _PER_ROW * over_all(_broken_rows)
    for each in chunks:
        work += _PER_DECODED * over_all(lambda cut, axis: cut.decoded_along(axis, each[axis]))  # noqa: B023
    largest = over_all(lambda cut, axis: cut.frame_lengths(axis).max())
    # The last rank to finish may be a whole tile behind the mean.
    seconds = np.maximum(work / tiles * np.ceil(tiles * pieces / ranks), largest)
    too_large = _LARGEST[len(axes)]
    for choice in np.argsort(seconds, axis=None, kind="stable"):
        if largest.flat[choice] > too_large:
            continue
        place = np.unravel_index(choice, seconds.shape)
        cut = replace(whole, core=tuple(choices[axis][place[axis]] for axis in axes))
        if fits(cut):
            return cut, float(seconds.flat[choice])
        too_large = min(too_large, 1.3 * largest.flat[choice])
    return None


def _broken_rows(cut: Tiling, axis: int) -> int:
    """Return this axis's factor in the number of partial rows that the tiles write. Whole rows do not count."""
    if axis < len(cut.shape) - 1:
        return cut.shape[axis]
    return cut.counts[axis] if cut.counts[axis] > 1 else 0


def _cores(whole: Tiling, axis: int, chunks: list[Sizes], unit: int) -> list[int]:
    """Lengths that cut an axis evenly, and the whole numbers of chunks next to them. None cuts through a `unit`."""
    size = whole.shape[axis]
    counts = [1]
    while size / counts[-1] > max(2 * whole.margin[axis], size / 2048):
        counts.append(max(counts[-1] + 1, round(1.15 * counts[-1])))
    even = {math.ceil(size / count) for count in counts}
    lengths = set(even)
    for chunk in (unit, *(each[axis] for each in chunks)):
        lengths.update(min(max(round(length / chunk), 1) * chunk, size) for length in even)
    whole_units = {length for length in lengths if length % unit == 0}
    return sorted(whole_units | {size}, reverse=True)
