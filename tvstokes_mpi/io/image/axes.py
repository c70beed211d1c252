"""Which axes of an array make up its planes, and how the planes are numbered."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tvstokes_mpi.workspace import Shape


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
    def plane_shape(self) -> Shape:
        return self.shape[self.y], self.shape[self.x]

    @property
    def counts(self) -> tuple[int, ...]:
        """The lengths of the other axes, without those of length one."""
        return tuple(self.shape[axis] for axis in self.others if self.shape[axis] > 1)

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    def index(self, plane: int, y: Any, x: Any) -> tuple[Any, ...]:
        """The array's index for part of a plane."""
        index = {self.y: y, self.x: x}
        for axis in reversed(self.others):
            plane, index[axis] = divmod(plane, self.shape[axis])
        return tuple(index[axis] for axis in range(len(self.shape)))

    def plane_at(self, place: Sequence[int]) -> int:
        """The number of the plane at this place along the other axes."""
        plane = 0
        for axis, position in zip(self.others, place, strict=True):
            plane = plane * self.shape[axis] + position
        return plane


def planar(counts: tuple[int, ...], height: int, width: int) -> Axes:
    """The axes of planes that come last."""
    return Axes((*counts, height, width), len(counts), len(counts) + 1)


def tau_axes(axes: Axes) -> Axes:
    """Two planes of the extended grid for each plane of the image."""
    height, width = axes.plane_shape
    return planar((*axes.counts, 2), height + 1, width + 1)
