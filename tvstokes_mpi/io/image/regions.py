"""Regions of an array with any number of axes, and grids of chunks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from tvstokes_mpi.parallel.geometry import Box

Region = tuple[slice, ...]  # an index with a start and a stop along every axis
Index = tuple[int | slice, ...]  # a number or a slice for every axis
Sizes = tuple[int, ...]  # a length along every axis

_SLAB_VALUES = 1 << 16


def whole(shape: Sequence[int]) -> Region:
    """The region that is all of an array."""
    return tuple(slice(0, size) for size in shape)


def shape_of(region: Region) -> Sizes:
    """The shape of a region's values."""
    return tuple(part.stop - part.start for part in region)


def box_of(index: Index, shape: Sizes) -> tuple[Box, list[int]]:
    """Return the box that an index covers, and the shape of its result."""
    spans = []
    result = []
    for part, size in zip(index, shape, strict=True):
        if isinstance(part, slice):
            spans.append(range(size)[part])
            result.append(len(spans[-1]))
        else:
            spans.append(range(part, part + 1))
    return Box(*spans), result


def within(region: Region, outer: Region) -> Region:
    """The index of a region in an array that covers `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, outer, strict=True))


def cut(region: Region, sizes: Sequence[int]) -> Iterator[Region]:
    """A region cut at the multiples of these `sizes`, in C order."""
    return (part.slices for part in Box.at(region).cut(sizes))


def slabs(shape: Sequence[int]) -> Iterator[Region]:
    """Small regions of an array that follow each other in C order."""
    return cut(whole(shape), grown([1] * len(shape), shape, _SLAB_VALUES))


def grown(chunks: Sequence[int], shape: Sequence[int], values: int) -> Sizes:
    """Whole numbers of chunks that hold up to so many `values`, or one chunk. The last axes grow first."""
    sizes = list(map(min, chunks, shape))
    for axis in reversed(range(len(sizes))):
        times = max(values // max(math.prod(sizes), 1), 1)
        sizes[axis] = max(min(sizes[axis] * times, shape[axis]), 1)
    return tuple(sizes)


def are_whole_chunks(sizes: Sequence[int], chunks: Sequence[int], shape: Sequence[int]) -> bool:
    """Whether cuts at the multiples of `sizes` go through no chunk."""
    return all(size % chunk == 0 or size >= length for size, chunk, length in zip(sizes, chunks, shape, strict=True))


@dataclass(frozen=True)
class Grid:
    """An array of this `shape`, cut into chunks of these `sizes`. They are numbered in C order."""

    shape: Sizes
    sizes: Sizes

    @cached_property
    def counts(self) -> Sizes:
        return tuple(-(-length // size) for length, size in zip(self.shape, self.sizes, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __getitem__(self, number: int) -> Region:
        """A chunk, as far as it lies in the array."""
        if not 0 <= number < len(self):
            raise IndexError(number)
        parts = []
        for length, size, count in reversed(list(zip(self.shape, self.sizes, self.counts, strict=True))):
            number, position = divmod(number, count)
            parts.append(slice(position * size, min((position + 1) * size, length)))
        return tuple(reversed(parts))

    def __iter__(self) -> Iterator[Region]:
        return cut(whole(self.shape), self.sizes)

    def position_of(self, region: Region) -> Sizes:
        """Return the index, along each axis, of the chunk in which a region begins."""
        return tuple(part.start // size for part, size in zip(region, self.sizes, strict=True))

    def number_of(self, region: Region) -> int:
        """Return the number, in C order, of the chunk in which a region begins."""
        number = 0
        for position, count in zip(self.position_of(region), self.counts, strict=True):
            number = number * count + position
        return number

    def around(self, region: Region) -> Region:
        """Return the region that is made of all chunks that `region` touches."""
        parts = []
        for part, size, length in zip(region, self.sizes, self.shape, strict=True):
            parts.append(slice(part.start // size * size, min(-(-part.stop // size) * size, length)))
        return tuple(parts)
