"""Boxes of pixels or voxels, and the cutting of an image into one for each rank."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise, product

from tvstokes_mpi.workspace import Array

Spans = tuple[range, ...]

TILE_PIXELS = 1 << 16  # work in NumPy goes part by part, which keeps its temporary arrays in the cache
_TILE_WIDTH = 1 << 12


class Box(tuple[range, ...]):
    """A range along each axis, in the coordinates of the whole image or volume. The last two are y and x."""

    __slots__ = ()

    def __new__(cls, *spans: range) -> "Box":
        return super().__new__(cls, spans)

    def __getnewargs__(self) -> Spans:
        return tuple(self)

    @classmethod
    def of(cls, shape: Sequence[int]) -> "Box":
        """Return the box that is all of an array of this shape."""
        return cls(*map(range, shape))

    @classmethod
    def at(cls, index: Sequence[slice]) -> "Box":
        """Return the box whose `slices` are this index."""
        return cls(*[range(part.start, part.stop) for part in index])

    @property
    def rows(self) -> range:
        return self[-2]

    @property
    def columns(self) -> range:
        return self[-1]

    @property
    def in_plane(self) -> "Box":
        """The rows and columns, without any slices."""
        return Box(*self[-2:])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self))

    @property
    def size(self) -> int:
        return math.prod(map(len, self))

    @property
    def slices(self) -> tuple[slice, ...]:
        """The index of this box in the whole image."""
        return tuple([slice(span.start, span.stop) for span in self])

    def within(self, outer: "Box") -> tuple[slice, ...]:
        """Return the index of this box in an array that covers `outer`."""
        return tuple([slice(a.start - b.start, a.stop - b.start) for a, b in zip(self, outer, strict=True)])

    def relative_to(self, outer: "Box") -> "Box":
        """Return this box in the coordinates of an array that covers `outer`."""
        return Box.at(self.within(outer))

    def __and__(self, other: "Box") -> "Box":
        return Box(*[range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(self, other, strict=True)])

    def __or__(self, other: "Box") -> "Box":
        """Return the smallest box that holds both."""
        return Box(*[range(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(self, other, strict=True)])

    def count_inside(self, points: Array) -> int:
        """Count the `points` that lie in this box. They have a row of coordinates for each axis."""
        for axis, span in enumerate(self):
            points = points[:, (points[axis] >= span.start) & (points[axis] < span.stop)]
        return int(points.shape[1])

    def grown(self, by: Sequence[int]) -> "Box":
        """Return this box with a margin on both sides, which is `by` deep along each axis."""
        return Box(*[range(span.start - n, span.stop + n) for span, n in zip(self, by, strict=True)])

    def cut(self, sizes: Sequence[int]) -> Iterator["Box"]:
        """Cut this box at the multiples of these `sizes`, and yield the parts in C order."""
        for spans in product(*map(chop, self, sizes)):
            yield Box(*spans)

    def tiles(self, unit: Sequence[int] = (1, 1)) -> Iterator["Box"]:
        """Yield parts that fit the cache, each within one slice. Rows and columns are cut at multiples of `unit`."""
        if len(self) == 2 and unit == (1, 1) and 0 < self.size <= TILE_PIXELS:
            yield self
            return
        width = max(min(_TILE_WIDTH, TILE_PIXELS // unit[0]) // unit[1], 1) * unit[1]
        height = max(TILE_PIXELS // min(width, max(len(self.columns), 1)) // unit[0], 1) * unit[0]
        yield from self.cut((1, height, width)[-len(self) :])


@dataclass(frozen=True)
class Place:
    """The same rows and columns of some planes of a stack, which need not follow each other."""

    planes: Sequence[int]
    box: Box

    @classmethod
    def of(cls, planes: Sequence[int], box: Box) -> "Place":
        """Return the place of a box in the piece with these `planes`: a volume's slices, or a picture's colours."""
        if len(box) == 3:
            planes = planes[box.slices[0]]
        return cls(planes, box.in_plane)

    @property
    def values(self) -> int:
        return len(self.planes) * self.box.size


def chop(span: range, size: int) -> Spans:
    """Cut a span at the multiples of `size`."""
    starts = range(span.start - span.start % size, span.stop, size)
    return tuple(range(max(start, span.start), min(start + size, span.stop)) for start in starts)


def lay_out(sizes: list[int]) -> Spans:
    """Spans of these sizes, one after the other."""
    return tuple(range(a, b) for a, b in pairwise(accumulate(sizes, initial=0)))


def split(size: int, parts: int) -> Spans:
    """Spans that differ by at most one. The longer come first, so the extended grid's split is as even."""
    length, longer = divmod(size, parts)
    return lay_out([length + 1] * longer + [length] * (parts - longer))


def share_of(size: int, parts: int, number: int) -> range:
    """Return one of the spans that `split` gives, without making the others."""
    length, longer = divmod(size, parts)
    start = number * length + min(number, longer)
    return range(start, start + length + (number < longer))


@dataclass(frozen=True)
class Partition:
    """An image cut along rows and columns into blocks. Ranks own them in reading order."""

    rows: Spans
    columns: Spans

    @classmethod
    def even(cls, shape: tuple[int, ...], grid: tuple[int, int]) -> "Partition":
        return cls(split(shape[0], grid[0]), split(shape[1], grid[1]))

    def __iter__(self) -> Iterator[Spans]:
        return iter((self.rows, self.columns))

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows[-1].stop, self.columns[-1].stop

    @property
    def grid(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def block(self, rank: int) -> Box:
        row, column = divmod(rank, len(self.columns))
        return Box(self.rows[row], self.columns[column])

    def coarsened(self) -> "Partition":
        """The same cuts when pixels are binned 2 x 2. A bin goes to the block that has its first pixel."""

        def halved(spans: Spans) -> Spans:
            return tuple(range((span.start + 1) // 2, (span.stop + 1) // 2) for span in spans)

        return Partition(halved(self.rows), halved(self.columns))

    def extended(self) -> "Partition":
        """The same cuts on the tangent field's grid, whose extra row and column go to the last blocks."""
        return Partition(*((*spans[:-1], range(spans[-1].start, spans[-1].stop + 1)) for spans in self))
