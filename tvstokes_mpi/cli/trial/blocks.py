"""A bounded sample of a plane or a volume: blocks from all over it, or from where it is not blank."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.image.regions import Grid, Region, shape_of
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.reading.gathering import Gatherer
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.rectangles import Rectangles
from tvstokes_mpi.parallel.sampling import runs
from tvstokes_mpi.planning.pieces import Piece, piece_shape
from tvstokes_mpi.workspace import Array

Corner = tuple[int, ...]  # along the axes of a piece

# By the number of those axes: a block's sides, and how many lie along each axis, as far as reading them is cheap.
_SIDES = {2: (128, 128), 3: (32, 96, 96)}
_COUNTS = {2: (9, 7, 5, 3), 3: (3, 2)}
_MOST_WHOLE = 1 << 23  # values of a piece that is taken whole
_BIN = 4  # pixels along a side, whose mean has little noise


@dataclass(frozen=True)
class Block:
    """The `values` are by plane, row and column, with NaN for missing ones."""

    corner: Corner
    values: Array

    @property
    def is_blank(self) -> bool:
        known = self.values[np.isfinite(self.values)]
        return not known.size or known.min() == known.max()

    @property
    def centre(self) -> list[int]:
        return [
            start + size // 2 for start, size in zip(self.corner, self.values.shape[-len(self.corner) :], strict=True)
        ]

    def detail(self) -> float:
        """The median step between the means of small squares. A few strong edges do not raise it."""
        plane = self.values[len(self.values) // 2]
        rows, columns = (size // _BIN for size in plane.shape)
        if min(rows, columns) < 2:
            return 0.0
        means = plane[: rows * _BIN, : columns * _BIN].reshape(rows, _BIN, columns, _BIN).mean(axis=(1, 3))
        steps = np.hypot(np.diff(means, axis=0)[:, 1:], np.diff(means, axis=1)[1:])
        return float(np.median(np.where(np.isfinite(steps), steps, 0)))


class BlockReader:
    """Reads blocks of one piece, and decodes about so many bytes of the file for that as its `budget` says."""

    def __init__(self, stack: Stack, piece: Piece, budget: int) -> None:
        self._stack = stack
        self._piece = piece
        self._shape = piece_shape(stack)
        self._sides = tuple(map(min, _SIDES[len(self._shape)], self._shape))
        axes = stack.axes
        chunks = stack.stored.chunks if stack.stored.is_encoded else None
        self._chunks = Grid(axes.shape, chunks or (1,) * len(axes.shape))
        whole = self._cost(self._shape)
        self.is_small = math.prod(self._shape) <= _MOST_WHOLE and whole <= max(budget, 4 * self._cost(self._sides))
        counts = _COUNTS[len(self._shape)]
        cheap = [n for n in counts if min(n ** len(self._shape) * self._cost(self._sides), whole) <= budget]
        self._count = counts[0] if self.is_small else max(cheap, default=counts[-1])

    def _cost(self, sides: tuple[int, ...]) -> int:
        """The bytes that are decoded for a box of these sides at a chunk's corner."""
        by_axis = dict(zip(self._stack.axes.of_piece, sides, strict=True))
        region = tuple(slice(0, by_axis.get(axis, 1)) for axis in range(len(self._chunks.shape)))
        return math.prod(shape_of(self._chunks.around(region))) * self._stack.dtype.itemsize

    @property
    def most_blocks(self) -> int:
        return int(self._count ** len(self._shape))

    def whole(self) -> Block:
        _, values = read_with_nan(self._stack, Place(list(self._piece), Box.of(self._stack.shape)))
        return Block((0,) * len(self._shape), values)

    def spread_evenly(self) -> list[Block]:
        starts = []
        for axis, size, side in zip(self._stack.axes.of_piece, self._shape, self._sides, strict=True):
            chunk = self._chunks.sizes[axis]
            own = []
            for start in runs(size, side, self._count)[:, 0].tolist():
                if start % chunk + side > math.ceil(side / chunk) * chunk:  # it would touch a chunk more than it must
                    start -= start % chunk
                own.append(start)
            starts.append(sorted(set(own)))
        return self._read(list(itertools.product(*starts)), self._sides)

    def within(self, regions: list[Region]) -> list[Block]:
        """Read blocks from an even selection of these regions of the stored array. A large region gets several."""
        count = self.most_blocks
        chosen = [regions[n] for n in runs(len(regions), 1, count)[:, 0].tolist()]
        along_each = math.ceil((count / len(chosen)) ** (1 / len(self._shape)))
        corners: set[Corner] = set()
        for region in chosen:
            starts = []
            for axis, size, side in zip(self._stack.axes.of_piece, self._shape, self._sides, strict=True):
                span = region[axis]
                offsets = runs(span.stop - span.start, side, along_each)[:, 0]
                starts.append(np.minimum(span.start + offsets, size - side).tolist())
            corners.update(itertools.product(*starts))
        return self._read(sorted(corners), self._sides)

    def _read(self, corners: list[Corner], sides: tuple[int, ...]) -> list[Block]:
        """Read the blocks at these corners: one at a time, unless they share chunks."""
        at_once = len(corners) if self._cost(self._shape) <= len(corners) * self._cost(sides) else 1
        blocks = []
        for start in range(0, len(corners), at_once):
            blocks += self._read_together(corners[start : start + at_once], sides)
        return blocks

    def _read_together(self, corners: list[Corner], sides: tuple[int, ...]) -> list[Block]:
        planes = []
        for corner in corners:
            planes.append(self._piece[corner[0] : corner[0] + sides[0]] if len(sides) == 3 else self._piece)
        depth = len(planes[0])
        in_plane = np.repeat(np.array(corners)[:, -2:].T, depth, axis=1)
        wanted = Rectangles(np.ravel(planes), in_plane, (sides[-2], sides[-1]))
        values = Gatherer(Ranks(), self._stack, 1, {}).take(wanted)
        values = values.astype(np.promote_types(self._stack.dtype, np.float32))
        return list(map(Block, corners, values.reshape(len(corners), depth, *wanted.shape)))


def read_with_nan(stack: Stack, place: Place) -> tuple[Array, Array]:
    """A place's values as they are stored, and as floats with NaN for the pixels that are declared missing."""
    values = stack.read_place(place)
    with reading(stack.name):
        gaps = stack.gaps_in(place.planes, place.box, values)
    floats = values.astype(np.promote_types(values.dtype, np.float32))
    if gaps is not None:
        floats[gaps] = np.nan
    return values, floats


def joined(blocks: list[Block], dimensions: int) -> Array:
    """Join the blocks into one image, by plane, row and column. Lines of missing pixels keep them apart."""
    if len(blocks) == 1:
        return blocks[0].values
    side = math.ceil(round(len(blocks) ** (1 / dimensions), 6))
    layers = side if dimensions == 3 else 1
    parts = np.array([each.values for each in itertools.islice(itertools.cycle(blocks), layers * side * side)])
    parts[:, :, -1] = np.nan
    parts[:, :, :, -1] = np.nan
    _, depth, height, width = parts.shape
    by_place = parts.reshape(layers, side, side, depth, height, width)
    return by_place.transpose(0, 3, 1, 4, 2, 5).reshape(layers * depth, side * height, side * width)
