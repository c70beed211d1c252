"""The pixels or voxels on which one rank works, in any number of axes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.workspace import Array, Shape

Reader = Callable[[Box], Array]


@dataclass(frozen=True)
class Part:
    """This rank's `values` of a distributed array of `shape`, and the `box` where they belong."""

    shape: Shape
    box: Box
    values: Array

    def read(self, box: Box) -> Array:
        """Return a view of part of the values."""
        return self.values[box.within(self.box)]


class Domain:
    """A rank owns a `block` of the box `whole`. Its arrays cover a `frame`: the block and a halo of its neighbours'.

    This base class has no neighbours, so that all three are the same, as for a tile of a volume. `Subdomain` has some.
    """

    def __init__(self, whole: Box) -> None:
        self.ranks = Ranks()
        self.whole = self.block = self.frame = whole
        self.halo: Shape = (0,) * len(whole)
        self.shape = whole.shape
        self.inner = whole.within(whole)  # the index of the block in an array over the frame

    def reader(self, values: Array) -> Reader:
        """Return a function that gives views of boxes of an array over the frame."""
        return lambda box: values[box.within(self.frame)]

    def part(self, values: Array) -> Part:
        """Return the block of an array over the frame, as a part of the whole."""
        return Part(self.shape, self.block, values[self.inner])

    def mirrored(self, values: Array, box: Box, mode: Literal["reflect", "symmetric"]) -> Array:
        """Return a box of an array. What lies beyond the frame is mirrored, as by `np.pad`."""
        known = box & self.frame
        inside = self.reader(values)(known)
        if known == box:
            return inside
        padding = [(have.start - want.start, want.stop - have.stop) for have, want in zip(known, box, strict=True)]
        return np.pad(inside, padding, mode)

    def padded(self, values: Array, box: Box) -> Array:
        """Return a copy of a box of an array. What lies beyond the frame is NaN."""
        known = box & self.frame
        copy = np.full(box.shape, np.nan, values.dtype)
        copy[known.within(box)] = self.reader(values)(known)
        return copy

    def deepened(self, depth: int) -> "Domain":
        """Return the same with a halo of at least that depth, towards neighbours whose blocks are as deep."""
        return self

    def exchange(self, arrays: Sequence[Array]) -> None:
        """Collective: fill the halos with the neighbours' values."""

    def add_overlaps(self, sums: Array, covered_by: Callable[[range], range]) -> Array:
        """Collective: add the other ranks' `sums` to this one's, where they overlap.

        Along each axis, a rank's sums have the indices `covered_by` its block's range.
        """
        return sums
