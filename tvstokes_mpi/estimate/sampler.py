"""The patches from which the noise of a tiled image is told."""

import itertools
from collections.abc import Sequence

import numpy as np

from tvstokes_mpi.estimate.assessment import FEW, decide, scattered_count
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.reading.gathering import Gatherer
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import PATCH, PATCHES
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.rectangles import Rectangles
from tvstokes_mpi.parallel.sampling import lattice, runs, scatter
from tvstokes_mpi.parallel.subdomain import alone
from tvstokes_mpi.pipeline import outliers
from tvstokes_mpi.pipeline.intake import Survey
from tvstokes_mpi.workspace import Array

_SLICES = 32  # of a volume that are sampled
_CONTEXT = 4  # pixels around a patch, by which its hot pixels are told
_MOST_TRIES = 8  # times as many patches, where nearly all are blank


class PatchPlaces:
    """Where the patches of a piece lie: some on a lattice, and some scattered. A volume's lie in a few slices."""

    def __init__(self, stack: Stack, piece: Sequence[int], options: Options) -> None:
        self.context = _CONTEXT if options.hot_pixels == "remove" else 0
        if options.volume:
            slices = [piece[n] for n in runs(len(piece), 1, _SLICES)[:, 0]]
            self._channels = [slices]
        else:
            self._channels = [[plane] for plane in piece]
        depth = len(self._channels[0])
        rows, columns = lattice(stack.shape, PATCH, PATCHES // depth)
        self.shape = rows.shape[1], columns.shape[1]
        regular = np.repeat(np.array(list(itertools.product(rows[:, 0], columns[:, 0]))).T, depth, axis=1)
        self.regular_count = regular.shape[1]
        self.scattered_count = 0
        if min(stack.shape) >= PATCH:
            self.scattered_count = scattered_count(depth * stack.shape[0] * stack.shape[1])
        self.corners = np.hstack([regular, scatter(stack.shape, PATCH, self.scattered_count)])

    def rectangles(self, corners: Array) -> list[Rectangles]:
        """For each channel, the patches at these corners with their context."""
        shape = self.shape[0] + 2 * self.context, self.shape[1] + 2 * self.context
        return [Rectangles(np.resize(each, corners.shape[1]), corners - self.context, shape) for each in self._channels]


class Patchwork:
    """Collective: the patches from which `estimate/assessment.py` would tell the noise of a piece, had it all of it."""

    def __init__(self, gatherer: Gatherer, piece: Sequence[int], found: Survey, options: Options) -> None:
        self._gatherer = gatherer
        self._found = found
        self._options = options
        self._places = places = PatchPlaces(gatherer.stack, piece, options)
        both = self._take(places.corners)
        self._regular = [each[: places.regular_count] for each in both]
        self._scattered = [each[places.regular_count :] for each in both]
        if np.count_nonzero(self._is_occupied(self._scattered[0])) < FEW * places.scattered_count:
            self._scattered = self._take_occupied(places.scattered_count)

    def _take_occupied(self, count: int) -> list[Array]:
        """For each channel, the patches that hold something, out of several times `count`."""
        kept = []
        for corners in np.split(scatter(self._gatherer.stack.shape, PATCH, _MOST_TRIES * count), _MOST_TRIES, axis=1):
            channels = self._take(corners)
            occupied = self._is_occupied(channels[0])
            kept.append([each[occupied] for each in channels])
        return [np.concatenate(parts) for parts in zip(*kept, strict=True)]

    def _take(self, corners: Array) -> list[Array]:
        """For each channel, in the solver's units."""
        channels = []
        for wanted in self._places.rectangles(corners):
            values = self._gatherer.take(wanted)
            values -= self._found.offset
            values /= self._found.scale
            channels.append(values.astype(self._options.precision))
        return channels

    def _cores(self, squares: Array) -> Array:
        context = self._places.context
        height, width = self._places.shape
        return squares[:, context : context + height, context : context + width]

    def _is_occupied(self, squares: Array) -> Array:
        return np.asarray((np.abs(self._cores(squares)) > 0).any(axis=(1, 2)))

    def sample(self, channels: slice = slice(None)) -> Sample:
        """Of these channels."""
        found = self._found
        regular = list(map(self._cores, self._regular[channels]))
        scattered = [self._cores(each).reshape(len(each), PATCH**2) for each in self._scattered[channels]]
        known = np.isfinite(sum(each.sum(axis=1) for each in scattered))
        return Sample([each[known] for each in scattered], regular, found.offset, found.scale)

    def remove_hot_pixels(self) -> list[Noise]:
        """Collective: mend the patches, and return each channel's noise by which that was done."""
        rough = []
        for n in range(len(self._regular)):
            rough += decide(self._gatherer.ranks, self.sample(slice(n, n + 1)), Options())
        for noise, *sets in zip(rough, self._regular, self._scattered, strict=True):
            for column in (squares.reshape(-1, squares.shape[2]) for squares in sets if len(squares)):
                outliers.remove(alone(column.shape), column, noise, self._found.offset, self._found.scale)
        return rough
