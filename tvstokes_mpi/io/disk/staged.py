"""The solved planes, read back as an array with its axes in any order."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tvstokes_mpi.io.disk.blocks import Region
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.markers import Markers
from tvstokes_mpi.io.image.raw import spans_of
from tvstokes_mpi.parallel.geometry import Box, chop
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.workspace import Array

Index = tuple[slice, ...]

_SLAB_VALUES = 1 << 16


class Staged:
    """The planes of a `region` are those of an array with these `axes`. `order` may leave out axes of length one."""

    def __init__(self, region: Region, axes: Axes, order: Sequence[int]) -> None:
        self._region, self._axes, self._order = region, axes, order
        self.shape, self.dtype = tuple(axes.shape[axis] for axis in order), region.dtype

    def __getitem__(self, index: tuple[int | slice, ...]) -> Array:
        axes, (given, shape) = self._axes, spans_of(index, self.shape)
        spans = [given[self._order.index(axis)] if axis in self._order else range(1) for axis in range(len(axes.shape))]
        box, held = Box(spans[axes.y], spans[axes.x]), [*axes.others, axes.y, axes.x]
        values = np.empty([len(spans[axis]) for axis in held], self.dtype)
        places = itertools.product(*(spans[axis] for axis in axes.others))
        for out, place in zip(values.reshape(-1, *box.shape), places, strict=True):
            out[:] = self._region.read(axes.plane_at(place), box)
        absent = [axis for axis in held if axis not in self._order]
        return values.transpose([held.index(axis) for axis in (*absent, *self._order)]).reshape(shape)

    def statistics(self, ranks: Ranks, marked: Markers) -> tuple[float, float, float, float]:
        """Collective: the lowest value, the highest, the mean and the deviation, of those that are not missing."""
        peaks, parts = np.full(2, -np.inf), []
        with ranks.together(naming=True), opening(self._region.target, "read back"):
            for index in itertools.islice(slabs(self.shape), ranks.rank, None, ranks.size):
                values = self[index].ravel()
                if (values := values[np.isfinite(values) & ~marked.find(values)].astype(np.float64)).size:
                    peaks = np.maximum(peaks, (-values.min(), values.max()))
                    parts.append((values.size, values.mean(), values.var()))
        counts, means, variances = np.reshape(parts, (-1, 3)).T
        count, total = ranks.sum(np.array([counts.sum(), counts @ means]))
        mean = total / max(count, 1)
        (squares,), (low, high) = ranks.sum(np.array([counts @ (variances + (means - mean) ** 2)])), ranks.max(peaks)
        return -float(low), float(high), float(mean), math.sqrt(squares / max(count, 1))


def slabs(shape: Sequence[int]) -> Iterator[Index]:
    """Small pieces of an array that follow each other in C order."""
    return pieces(shape, [max(_SLAB_VALUES // math.prod(shape[axis + 1 :]), 1) for axis in range(len(shape))])


def pieces(shape: Sequence[int], sizes: Sequence[int]) -> Iterator[Index]:
    """An array cut into chunks of these `sizes`, in C order."""
    spans = (chop(range(length), size) for length, size in zip(shape, sizes, strict=True))
    return (tuple(slice(span.start, span.stop) for span in piece) for piece in itertools.product(*spans))
