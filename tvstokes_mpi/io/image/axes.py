"""Which axes of an array make up its planes, and how the planes are numbered."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.io.image.regions import Index, Region, Sizes, shape_of
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.workspace import Array, Shape


@dataclass(frozen=True)
class Axes:
    """Which axes of an array of `shape` are the planes' rows and columns. The others count the planes."""

    shape: tuple[int, ...]
    y: int
    x: int
    channel: int | None = None
    z: int | None = None  # along which planes are solved together, as a volume

    @property
    def others(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis not in (self.y, self.x)]

    @property
    def of_piece(self) -> tuple[int, ...]:
        """The axes of one plane or volume, along which tiles are cut."""
        if self.z is None:
            return self.y, self.x
        return self.z, self.y, self.x

    @property
    def plane_shape(self) -> Shape:
        return self.shape[self.y], self.shape[self.x]

    @property
    def counts(self) -> tuple[int, ...]:
        """The lengths of the other axes, without those of length one."""
        return tuple(self.shape[axis] for axis in self.others if self.shape[axis] > 1)

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    def position_of(self, plane: int) -> Sizes:
        """The array's index of a plane's first pixel."""
        position = [0] * len(self.shape)
        for axis in reversed(self.others):
            plane, position[axis] = divmod(plane, self.shape[axis])
        return tuple(position)

    def index(self, plane: int, y: int | slice, x: int | slice) -> Index:
        """The array's index for part of a plane."""
        index: list[int | slice] = list(self.position_of(plane))
        index[self.y] = y
        index[self.x] = x
        return tuple(index)

    def planes_in(self, region: Region) -> list[int]:
        """The numbers of the planes that a region has, in its order."""
        planes = [0]
        for axis in self.others:
            positions = range(region[axis].start, region[axis].stop)
            planes = [plane * self.shape[axis] + position for plane in planes for position in positions]
        return planes

    def place_of(self, region: Region) -> Place:
        return Place(self.planes_in(region), Box.at((region[self.y], region[self.x])))

    def region_of(self, place: Place) -> Region:
        """The smallest region that holds a place. It may have further planes."""
        region = dict(zip((self.y, self.x), place.box.slices, strict=True))
        planes = list(place.planes)
        for axis in reversed(self.others):
            positions = [plane % self.shape[axis] for plane in planes]
            region[axis] = slice(min(positions), max(positions) + 1)
            planes = [plane // self.shape[axis] for plane in planes]
        return tuple(region[axis] for axis in range(len(self.shape)))

    def with_footprint(self, depths: Sequence[int], footprint: Sequence[int]) -> Sizes:
        """Lengths along all axes: the `footprint` within a plane, and the `depths` along the others."""
        sizes = list(depths)
        sizes[self.y], sizes[self.x] = footprint
        return tuple(sizes)

    def depths_of(self, chunks: Sequence[int]) -> Sizes:
        """How many planes a chunk spans along each axis."""
        return self.with_footprint(list(map(min, chunks, self.shape)), (1, 1))

    def as_planes(self, values: Array) -> Array:
        """The values of a region, by plane, row and column."""
        moved = values.transpose(*self.others, self.y, self.x)
        return moved.reshape(-1, *moved.shape[-2:])

    def as_region(self, planes: Array, region: Region) -> Array:
        """The reverse of `as_planes`."""
        order = [*self.others, self.y, self.x]
        sizes = shape_of(region)
        return planes.reshape([sizes[axis] for axis in order]).transpose(np.argsort(order))


def planar(counts: tuple[int, ...], height: int, width: int) -> Axes:
    """The axes of planes that come last."""
    return Axes((*counts, height, width), len(counts), len(counts) + 1)


def tau_axes(axes: Axes) -> Axes:
    """Two planes of the extended grid for each plane of the image."""
    height, width = axes.plane_shape
    return planar((*axes.counts, 2), height + 1, width + 1)
