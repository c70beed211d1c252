"""What a run asks of the place where its results go."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import numpy as np

from tvstokes_mpi.io.disk.files import Lost, unlink
from tvstokes_mpi.io.disk.passes import STEP_BYTES
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.image.arrays import WritableArray
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.regions import Grid, Region, cut, grown, shape_of, within
from tvstokes_mpi.parallel.domain import Reader
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.system.threads import ALONE, Threads
from tvstokes_mpi.workspace import Array


class Sink(Protocol):
    """Takes any box of any plane of the result. The methods return the digest, or 0 for a caller's array."""

    def write(self, team: Ranks, name: str, plane: int, block: Box, read: Reader) -> int:
        """Collective over the `team`: write this rank's block of a plane of "denoised" or "tau"."""

    def write_tile(self, box: Box, planes: Iterable[tuple[int, Reader]]) -> int:
        """Write the same box of some planes, each given with its number. This is not collective."""


class CellSink:
    """Takes whole cells of the result's `array`. Only one rank may write each. Messages name the `target`."""

    def __init__(self, array: WritableArray, axes: Axes, target: Path) -> None:
        self.cell = array.cell
        self.dtype = array.dtype
        self.placeholder: Path | None = None  # a file that holds room on the disk, and gives way to the first cell
        self._array = array
        self._axes = axes
        self._target = target
        self._parts = grown(array.cell, array.shape, STEP_BYTES // 2 // array.dtype.itemsize)

    def write(self, place: Place, values: Array, threads: Threads = ALONE) -> None:
        """Write `values`, by plane, row and column.

        The place may lack some planes of its cells. This is not collective.
        """
        axes = self._axes
        region = Grid(axes.shape, self.cell).around(axes.region_of(place))
        planes = axes.planes_in(region)
        with opening(self._target, "write"):
            if placeholder := self.placeholder:
                unlink(placeholder)
                self.placeholder = None
            if planes != list(place.planes):
                merged = self._held(region)
                merged[np.searchsorted(planes, place.planes)] = values
                values = merged
            values = axes.as_region(values, region)
            threads.map(
                lambda part: self._array.write(part, values[within(part, region)]), list(cut(region, self._parts))
            )

    def _held(self, region: Region) -> Array:
        """Read what a region holds so far, by plane.

        What is unwritten or lost reads as zeros, and so fails the digest later.
        """
        values = np.zeros(shape_of(region), self._array.dtype)
        is_plain = self.cell[self._axes.y] * self.cell[self._axes.x] == 1
        for part in cut(region, self._parts if is_plain else self.cell):
            try:
                values[within(part, region)] = self._array.read(part)
            except Lost:
                for chunk in () if is_plain else cut(part, self._array.chunks):  # the others may be sound
                    with suppress(Lost):
                        values[within(chunk, region)] = self._array.read(chunk)
        return self._axes.as_planes(values)
