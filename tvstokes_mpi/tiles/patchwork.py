"""The patches from which the noise of a tiled image is told."""

import itertools
from collections.abc import Sequence

import numpy as np

from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import PATCH, PATCHES
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.sampling import lattice, runs, scatter
from tvstokes_mpi.parallel.subdomain import alone
from tvstokes_mpi.plane import outliers
from tvstokes_mpi.plane.assessment import FEW, decide, scattered_count
from tvstokes_mpi.plane.intake import Survey
from tvstokes_mpi.tiles.gathering import Gatherer
from tvstokes_mpi.workspace import Array

_SLICES = 32  # of a volume that are sampled
_CONTEXT = 4  # pixels around a patch, by which its hot pixels are told
_MOST_TRIES = 8  # times as many patches, where nearly all are blank


class Patchwork:
    """Collective: the patches from which `plane/assessment.py` would tell the noise of a piece, had it all of it.

    A volume's come from a few of its slices.
    """

    def __init__(self, gatherer: Gatherer, piece: Sequence[int], found: Survey, options: Options) -> None:
        self._gatherer = gatherer
        self._ranks = gatherer.ranks
        self._stack = stack = gatherer.stack
        self._found = found
        self._options = options
        self._context = _CONTEXT if options.hot_pixels == "remove" else 0
        if options.volume:
            slices = [piece[n] for n in runs(len(piece), 1, _SLICES)[:, 0]]
            self._channels = [slices]
        else:
            self._channels = [[plane] for plane in piece]
        depth = len(self._channels[0])
        area = stack.shape[0] * stack.shape[1]
        rows, columns = lattice(stack.shape, PATCH, PATCHES // depth)
        self._shape = rows.shape[1], columns.shape[1]
        regular = np.repeat(np.array(list(itertools.product(rows[:, 0], columns[:, 0]))).T, depth, axis=1)
        count = scattered_count(depth * area) if min(stack.shape) >= PATCH else 0
        both = self._take(np.hstack([regular, scatter(stack.shape, PATCH, count)]))
        self._regular = [each[: regular.shape[1]] for each in both]
        self._scattered = [each[regular.shape[1] :] for each in both]
        if np.count_nonzero(self._is_occupied(self._scattered[0])) < FEW * count:
            self._scattered = self._take_occupied(count)

    def _take_occupied(self, count: int) -> list[Array]:
        """For each channel, the patches that hold something, out of several times `count`."""
        kept = []
        for corners in np.split(scatter(self._stack.shape, PATCH, _MOST_TRIES * count), _MOST_TRIES, axis=1):
            channels = self._take(corners)
            occupied = self._is_occupied(channels[0])
            kept.append([each[occupied] for each in channels])
        return [np.concatenate(parts) for parts in zip(*kept, strict=True)]

    def _take(self, corners: Array) -> list[Array]:
        """For each channel, in the solver's units."""
        shape = self._shape[0] + 2 * self._context, self._shape[1] + 2 * self._context
        channels = []
        for planes in self._channels:
            in_turn = np.resize(planes, corners.shape[1])
            values = self._gatherer.rectangles(in_turn, corners - self._context, shape)
            values -= self._found.offset
            values /= self._found.scale
            channels.append(values.astype(self._options.precision))
        return channels

    def _cores(self, squares: Array) -> Array:
        return squares[:, self._context :, self._context :][:, : self._shape[0], : self._shape[1]]

    def _is_occupied(self, squares: Array) -> Array:
        return np.asarray((np.abs(self._cores(squares)) > 0).any(axis=(1, 2)))

    def sample(self, channels: slice = slice(None)) -> Sample:
        regular, found = [self._cores(each) for each in self._regular[channels]], self._found
        scattered = [
            self._cores(each).reshape(-1, PATCH**2) if len(each) else np.empty((0, PATCH**2), each.dtype)
            for each in self._scattered[channels]
        ]
        known = np.isfinite(sum(each.sum(axis=1) for each in scattered))
        return Sample([each[known] for each in scattered], regular, found.offset, found.scale)

    def remove_hot_pixels(self) -> list[Noise]:
        """Collective: mend the patches, and return each channel's noise by which that was done."""
        rough = [decide(self._ranks, self.sample(slice(n, n + 1)), Options())[0] for n in range(len(self._channels))]
        for noise, *sets in zip(rough, self._regular, self._scattered, strict=True):
            for column in (squares.reshape(-1, squares.shape[2]) for squares in sets if len(squares)):
                outliers.remove(alone(column.shape), column, noise, self._found.offset, self._found.scale)
        return rough
