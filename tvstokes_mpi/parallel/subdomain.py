"""One rank's part of a grid, and the exchange of its halo."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.parallel.geometry import Box, Partition, lay_out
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
        """A view of part of the values."""
        return self.values[box.within(self.box)]


class Subdomain:
    """A rank owns a `block` of the grid. Its planes cover a `frame`: the block and a halo of its neighbours' pixels.

    The halo is no deeper than any block, and absent at the edges of the grid. `along[0]` are the ranks
    above and below this one, itself included, and `along[1]` those to its left and right.
    """

    def __init__(self, ranks: Ranks, along: tuple[Ranks, Ranks], partition: Partition, halo: Shape) -> None:
        self.ranks = ranks
        self.along = along
        self.partition = partition
        self.halo = halo
        self.shape = partition.shape
        self.block = partition.block(ranks.rank)
        self.frame = self.block.grown(halo) & Box.of(self.shape)
        self.inner = self.block.within(self.frame)

    def extended(self) -> "Subdomain":
        """The same on the tangent field's grid. Both frames start at the same pixel."""
        return Subdomain(self.ranks, self.along, self.partition.extended(), self.halo)

    def reader(self, plane: Array) -> Reader:
        """Boxes of a plane that covers the frame."""
        return lambda box: plane[box.within(self.frame)]

    def part(self, plane: Array) -> Part:
        """The block of a plane, as part of the whole grid."""
        return Part(self.shape, self.block, plane[self.inner])

    def private_part(self, plane: Array) -> Part:
        """All of a plane on which neighbours disagree, as part of an array that has every frame side by side."""
        sizes = (ranks.collect(size) for ranks, size in zip(self.along, plane.shape, strict=True))
        frames = Partition(*map(lay_out, sizes))
        return Part(frames.shape, frames.block(self.ranks.rank), plane)

    def exchange(self, planes: Sequence[Array]) -> None:
        """Collective: fill the halos with the neighbours' values. The second axis carries the corners."""
        for axis in (0, 1):
            for step in (1, -1):
                edge, halo = self._edge(axis, step), self._halo(axis, -step)
                for plane, values in self._pass(planes, axis, step, edge, halo):
                    plane[halo] = values

    def fold(self, planes: Sequence[Array]) -> None:
        """Collective: add the halos to the blocks that own those pixels. The reverse of `exchange`."""
        for axis in (1, 0):
            for step in (1, -1):
                halo, edge = self._halo(axis, step), self._edge(axis, -step)
                for plane, values in self._pass(planes, axis, step, halo, edge):
                    plane[edge] += values

    def _halo(self, axis: int, side: int) -> tuple[slice, ...]:
        inner = self.inner[axis]
        return (slice(None),) * axis + (slice(inner.stop, None) if side > 0 else slice(inner.start),)

    def _edge(self, axis: int, side: int) -> tuple[slice, ...]:
        """The part of the block that lies in the halo of the neighbour on that side, if there is one."""
        inner, ranks = self.inner[axis], self.along[axis]
        depth = self.halo[axis] if 0 <= ranks.rank + side < ranks.size else 0
        start = inner.stop - depth if side > 0 else inner.start
        return (slice(None),) * axis + (slice(start, start + depth),)

    def _pass(
        self, planes: Sequence[Array], axis: int, step: int, sent: tuple[slice, ...], received: tuple[slice, ...]
    ) -> Iterator[tuple[Array, Array]]:
        if self.along[axis].size > 1:
            incoming = np.empty((len(planes), *planes[0][received].shape), planes[0].dtype)
            self.along[axis].shift(np.array([plane[sent] for plane in planes]), incoming, step)
            yield from zip(planes, incoming, strict=True)


def alone(shape: tuple[int, ...]) -> Subdomain:
    """All of an image, on one rank."""
    return Subdomain(Ranks(), (Ranks(), Ranks()), Partition.even((shape[0], shape[1]), (1, 1)), (0, 0))


@contextmanager
def decompose(ranks: Ranks, partition: Partition, halo: Shape) -> Iterator[Subdomain]:
    """Collective: this rank's subdomain on a new 2-D Cartesian communicator."""
    with ranks.cartesian(partition.grid) as along:
        yield Subdomain(ranks, along, partition, halo)
