"""An image cut into cells. A cell is the same box of a group of planes, and cuts no chunk of a file."""

import math
from collections.abc import Iterator

from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.regions import Grid, Region, Sizes, cut, grown
from tvstokes_mpi.parallel.geometry import Box, Place


class Groups:
    """The planes of an image in groups, which have these `depths` along the axes that count planes."""

    def __init__(self, axes: Axes, depths: Sizes) -> None:
        self.axes = axes
        self.depths = axes.depths_of(depths)
        self.depth = math.prod(self.depths)  # the planes in a full group
        self._grid = Grid(axes.shape, axes.with_footprint(self.depths, axes.plane_shape))

    def __len__(self) -> int:
        return len(self._grid)

    def group_of(self, plane: int) -> int:
        position = self.axes.position_of(plane)
        return self._grid.number_of(tuple(slice(n, n + 1) for n in position))

    def region_of(self, group: int) -> Region:
        return self._grid[group]

    def planes_of(self, group: int) -> list[int]:
        return self.axes.planes_in(self._grid[group])


class Cells:
    """Cells of whole `chunks`, which grow within a plane up to so many `pixels`. They are numbered group by group."""

    def __init__(self, axes: Axes, chunks: Sizes, pixels: int) -> None:
        self.groups = Groups(axes, chunks)
        self.footprint = grown((chunks[axes.y], chunks[axes.x]), axes.plane_shape, pixels)
        self._boxes = Grid(axes.plane_shape, self.footprint)
        self.per_group = len(self._boxes)
        self.values = self.groups.depth * math.prod(self.footprint)  # of a full cell

    def __len__(self) -> int:
        return len(self.groups) * self.per_group

    def group_of(self, cell: int) -> int:
        return cell // self.per_group

    def box_of(self, cell: int) -> Box:
        return Box.at(self._boxes[cell % self.per_group])

    def place_of(self, cell: int) -> Place:
        return Place(self.groups.planes_of(self.group_of(cell)), self.box_of(cell))

    def touched_by(self, place: Place) -> Iterator[tuple[int, Box]]:
        """Yield each cell that a place within one group touches, with the box that they have in common."""
        first = self.groups.group_of(place.planes[0]) * self.per_group
        for part in cut(place.box.slices, self.footprint):
            yield first + self._boxes.number_of(part), Box.at(part)
