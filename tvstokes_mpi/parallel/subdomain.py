"""One rank's part of a grid, and the exchange of its halo."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.parallel.domain import Domain, Part
from tvstokes_mpi.parallel.geometry import Box, Partition, lay_out
from tvstokes_mpi.parallel.ranks import Ranks, Transfer
from tvstokes_mpi.workspace import Array, Shape

Index = tuple[slice, ...]


class Subdomain(Domain):
    """One rank's part of an image that is cut along rows and columns.

    The halo is no deeper than any block, and absent at the edges of the grid. `along[0]` are the ranks
    above and below this one, itself included, and `along[1]` those to its left and right.
    """

    def __init__(
        self, ranks: Ranks, along: tuple[Ranks, Ranks], partition: Partition, halo: Shape, spans_nodes: bool = False
    ) -> None:
        super().__init__(Box.of(partition.shape))
        self.ranks = ranks
        self.along = along
        self.partition = partition
        self.halo = halo
        self.spans_nodes = spans_nodes  # whether some of the ranks above and below are on other nodes
        self.block = partition.block(ranks.rank)
        self.frame = self.block.grown(halo) & self.whole
        self.inner = self.block.within(self.frame)

    @cached_property
    def extended(self) -> "Subdomain":
        """The same on the tangent field's grid. Both frames start at the same pixel."""
        return Subdomain(self.ranks, self.along, self.partition.extended(), self.halo, self.spans_nodes)

    def coarsened(self) -> "Subdomain":
        """The same on a grid of half the size. Its blocks must not be empty."""
        partition = self.partition.coarsened()
        rows, columns = (min(depth, *map(len, spans)) for depth, spans in zip(self.halo, partition, strict=True))
        return Subdomain(self.ranks, self.along, partition, (rows, columns), self.spans_nodes)

    def deepened(self, depth: int) -> "Subdomain":
        halo = list(self.halo)
        for axis, spans in enumerate(self.partition):
            if len(spans) > 1 and min(map(len, spans)) >= depth:
                halo[axis] = max(halo[axis], depth)
        if halo == list(self.halo):
            return self
        return Subdomain(self.ranks, self.along, self.partition, (halo[0], halo[1]), self.spans_nodes)

    def add_overlaps(self, sums: Array, covered_by: Callable[[range], range]) -> Array:
        for ranks, spans in zip(self.along, self.partition, strict=True):
            sums = ranks.add_overlaps(sums, list(map(covered_by, spans))).T
        return sums

    def private_part(self, plane: Array) -> Part:
        """Return a frame as part of an array of all frames side by side, for planes whose halos differ by rank."""
        sizes = (ranks.collect(size) for ranks, size in zip(self.along, plane.shape, strict=True))
        frames = Partition(*map(lay_out, sizes))
        return Part(frames.shape, frames.block(self.ranks.rank), plane)

    def exchange(self, planes: Sequence[Array]) -> None:
        """Collective: fill the halos with the neighbours' values. The second axis carries the corners."""
        for axis in (1, 0) if self.ranks.size > 1 else ():
            self.begin_exchange(planes, axis).finish()

    def begin_exchange(self, planes: Sequence[Array], axis: int) -> Transfer:
        """Collective: send the edges along one axis as they are now. The halos are filled when that is finished."""
        ways = [(step, self._edge(axis, step), self._halo(axis, -step)) for step in (1, -1)]
        return _Passing(self.along[axis], planes, ways, np.copyto)

    def fold(self, planes: Sequence[Array]) -> None:
        """Collective: add the halos to the blocks that own those pixels. The reverse of `exchange`."""
        for axis in (1, 0):
            ways = [(step, self._halo(axis, step), self._edge(axis, -step)) for step in (1, -1)]
            _Passing(self.along[axis], planes, ways, operator.iadd).finish()

    def _halo(self, axis: int, side: int) -> Index:
        inner = self.inner[axis]
        return (slice(None),) * axis + (slice(inner.stop, None) if side > 0 else slice(inner.start),)

    def _edge(self, axis: int, side: int) -> Index:
        """The part of the block that lies in the halo of the neighbour on that side, if there is one."""
        inner, ranks = self.inner[axis], self.along[axis]
        depth = self.halo[axis] if 0 <= ranks.rank + side < ranks.size else 0
        start = inner.stop - depth if side > 0 else inner.start
        return (slice(None),) * axis + (slice(start, start + depth),)


class _Passing(Transfer):
    """Each of the `ways` is a step, the part of the planes that is sent, and the part that takes in what arrives."""

    def __init__(
        self, ranks: Ranks, planes: Sequence[Array], ways: list[tuple[int, Index, Index]],
        take_in: Callable[[Array, Array], object],
    ) -> None:  # fmt: skip
        self._planes, self._take_in, self._messages = planes, take_in, []
        for step, sent, received in ways if ranks.size > 1 else ():
            outgoing = np.array([plane[sent] for plane in planes])
            incoming = np.empty((len(planes), *planes[0][received].shape), planes[0].dtype)
            self._messages.append((ranks.begin_shift(outgoing, incoming, step), outgoing, incoming, received))

    def poll(self) -> None:
        for transfer, *_ in self._messages:
            transfer.poll()

    def finish(self) -> None:
        for transfer, _, incoming, received in self._messages:
            transfer.finish()
            for plane, values in zip(self._planes, incoming, strict=True):
                self._take_in(plane[received], values)


def alone(shape: tuple[int, ...]) -> Subdomain:
    """The subdomain that is all of an image, on one rank."""
    return Subdomain(Ranks(), (Ranks(), Ranks()), Partition.even((shape[0], shape[1]), (1, 1)), (0, 0))


@contextmanager
def decompose(ranks: Ranks, partition: Partition, halo: Shape) -> Iterator[Subdomain]:
    """Collective: this rank's subdomain on a new 2-D Cartesian communicator."""
    with ranks.cartesian(partition.grid) as along:
        yield _subdomain_on(ranks, along, partition, halo)


def lasting_subdomain(ranks: Ranks, partition: Partition, halo: Shape) -> Subdomain:
    """Collective: return this rank's subdomain, for use as long as the ranks' communicator lasts."""
    return _subdomain_on(ranks, ranks.lasting_cartesian(partition.grid), partition, halo)


def _subdomain_on(ranks: Ranks, along: tuple[Ranks, Ranks], partition: Partition, halo: Shape) -> Subdomain:
    spans_nodes = len(along[0].collect_on_node(None)) < along[0].size
    return Subdomain(ranks, along, partition, halo, spans_nodes)


def partition_of_blocks(ranks: Ranks, own_shape: Shape, grid: tuple[int, int]) -> Partition:
    """Collective: return the image that the ranks' blocks make up, in reading order."""
    rows, columns = grid
    if rows * columns != ranks.size:
        raise InputError(f"the grid {rows}x{columns} needs {rows * columns} ranks, but the job has {ranks.size}")
    shapes = ranks.collect(own_shape)
    heights = [height for height, _ in shapes[::columns]]
    widths = [width for _, width in shapes[:columns]]
    partition = Partition(lay_out(heights), lay_out(widths))
    for rank, shape in enumerate(shapes):
        if shape != partition.block(rank).shape:
            raise InputError(
                f"the blocks do not tile an image on a {rows}x{columns} grid: rank {rank} has {shape}, "
                f"where its row and column call for {partition.block(rank).shape}"
            )
    return partition
