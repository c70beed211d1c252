"""Rectangles of pixels, and the cutting of an image into one for each rank."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from tvstokes_mpi.workspace import Array

Spans = tuple[range, ...]

TILE_PIXELS = 1 << 16  # work in NumPy goes tile by tile, which keeps its temporary arrays in the cache
_TILE_WIDTH = 1 << 12


@dataclass(frozen=True)
class Box:
    """A rectangle, in the coordinates of the whole image."""

    rows: range
    columns: range

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Box":
        """All of an image of this shape."""
        return cls(range(shape[0]), range(shape[1]))

    @classmethod
    def at(cls, index: Sequence[slice]) -> "Box":
        """The reverse of `slices`."""
        rows, columns = index
        return cls(range(rows.start, rows.stop), range(columns.start, columns.stop))

    def __iter__(self) -> Iterator[range]:
        return iter((self.rows, self.columns))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def slices(self) -> tuple[slice, slice]:
        """The index of this box in the whole image."""
        return self.within(Box.of((0, 0)))

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """The index of this box in an array that covers `outer`."""
        rows, columns, top, left = self.rows, self.columns, outer.rows.start, outer.columns.start
        return slice(rows.start - top, rows.stop - top), slice(columns.start - left, columns.stop - left)

    def relative_to(self, outer: "Box") -> "Box":
        """In the coordinates of an array that covers `outer`."""
        return Box(*(range(part.start, part.stop) for part in self.within(outer)))

    def __and__(self, other: "Box") -> "Box":
        return Box(*(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(self, other, strict=True)))

    def count_inside(self, rows: Array, columns: Array) -> int:
        """How many of the pixels at these places it holds."""
        in_rows = (rows >= self.rows.start) & (rows < self.rows.stop)
        in_columns = (columns >= self.columns.start) & (columns < self.columns.stop)
        return int((in_rows & in_columns).sum())

    def grown(self, by: tuple[int, int]) -> "Box":
        """With `by` more rows and columns on each side."""
        return Box(*(range(span.start - n, span.stop + n) for span, n in zip(self, by, strict=True)))

    def tiles(self, unit: tuple[int, int] = (1, 1)) -> Iterator["Box"]:
        """Small boxes that cover this one in reading order, cut only at multiples of `unit`."""
        if unit == (1, 1) and 0 < len(self.rows) * len(self.columns) <= TILE_PIXELS:
            yield self
            return
        width = max(min(_TILE_WIDTH, TILE_PIXELS // unit[0]) // unit[1], 1) * unit[1]
        height = max(TILE_PIXELS // min(width, max(len(self.columns), 1)) // unit[0], 1) * unit[0]
        for rows in chop(self.rows, height):
            for columns in chop(self.columns, width):
                yield Box(rows, columns)


@dataclass(frozen=True)
class Place:
    """The same box of some planes."""

    planes: Sequence[int]
    box: Box

    @property
    def values(self) -> int:
        return len(self.planes) * len(self.box.rows) * len(self.box.columns)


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
    def even(cls, shape: tuple[int, int], grid: tuple[int, int]) -> "Partition":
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
