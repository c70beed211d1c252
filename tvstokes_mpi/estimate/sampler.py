"""The one choice of places at which a piece is sampled. They depend on its shape alone, and not on the ranks or tiles.

There are two samples: small patches, which show the noise, and a mosaic of larger parts, on which parameters are tried.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.estimate.sources import Source
from tvstokes_mpi.noise.patches import PATCH, PATCHES
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.rectangles import Rectangles
from tvstokes_mpi.parallel.sampling import lattice, runs, scatter
from tvstokes_mpi.workspace import Array, Shape

_SLICES = 32  # of a volume, in which its patches lie
_CONTEXT = 4  # pixels around a patch, by which its hot pixels are told
_FEWEST = 32  # scattered patches
_FEW = 1 / 16  # of the patches hold anything, so that it is worth looking further
_SQUARE, _SQUARES = 64, 36  # the side of the parts of a plane's mosaic, and their number
_WHOLE = 512  # an axis of a plane up to this long is taken whole
_CUBE, _CUBES = 24, 3  # the side of the parts of a volume's mosaic, and their number along each axis
_SEAM = 4  # pixels beside a seam of a mosaic, where a result says little

Mend = Callable[[int, Array], None]  # takes the number of a channel, and its patches


class Places:
    """Where the samples lie in a piece, which has these `planes` of that `shape`."""

    def __init__(self, planes: Sequence[int], shape: Shape, options: Options) -> None:
        self._planes = planes
        self._shape = shape
        self._is_volume = options.volume
        self.context = _CONTEXT if options.hot_pixels == "remove" else 0
        self._channels = [[plane] for plane in planes]
        if options.volume:
            self._channels = [[planes[n] for n in runs(len(planes), 1, _SLICES)[:, 0]]]
        depth = len(self._channels[0])
        self.patch_shape, regular = _lattice_corners(shape, depth)
        self.regular_count = regular.shape[1]
        self.scattered_count = 0
        needs_only_a_level = options.noise_model == "white" and len(self._channels) == 1 and not self.context
        if min(shape) >= PATCH and not needs_only_a_level:  # enough to cover the pixels twice, and for a spectrum
            self.scattered_count = min(max(2 * depth * shape[0] * shape[1] // PATCH**2, _FEWEST), PATCHES)
        self.corners = np.hstack([regular, scatter(shape, PATCH, self.scattered_count)])

    def patches(self, corners: Array) -> list[Rectangles]:
        """Return for each channel the patches at these corners, with their context."""
        shape = self.patch_shape[0] + 2 * self.context, self.patch_shape[1] + 2 * self.context
        count = corners.shape[1]
        return [
            Rectangles(np.take(each, np.arange(count), mode="wrap"), corners - self.context, shape)
            for each in self._channels
        ]

    def mosaic_runs(self) -> list[Array]:
        """Return the `runs` that make up the mosaic, along each axis of the piece."""
        if self._is_volume:
            sizes = len(self._planes), *self._shape
            return [_whole_if_short(runs(size, _CUBE, _CUBES), size, _CUBE * _CUBES) for size in sizes]
        pairs = zip(lattice(self._shape, _SQUARE, _SQUARES), self._shape, strict=True)
        return [_whole_if_short(spread, size, _WHOLE) for spread, size in pairs]

    def mosaic(self) -> list[Rectangles]:
        """Return the parts of the mosaic: of each channel, or of all sampled slices."""
        *depths, rows, columns = self.mosaic_runs()
        if not depths:
            return [Rectangles.at_crossings([plane], rows, columns) for plane in self._planes]
        return [Rectangles.at_crossings([self._planes[n] for n in depths[0].ravel().tolist()], rows, columns)]

    def all_rectangles(self) -> list[Rectangles]:
        """Return all that a `Sampler` may take, unless the piece is nearly blank."""
        return self.patches(self.corners) + self.mosaic()


def _whole_if_short(spread: Array, size: int, longest: int) -> Array:
    if size <= longest:
        return np.arange(size)[None]
    return spread


@functools.lru_cache(maxsize=4)
def _lattice_corners(shape: Shape, depth: int) -> tuple[Shape, Array]:
    """Return the shape of the regular patches, and their corners, each repeated for so many slices."""
    rows, columns = lattice(shape, PATCH, PATCHES // depth)
    corners = np.reshape(np.meshgrid(rows[:, 0], columns[:, 0], indexing="ij"), (2, -1))
    return (rows.shape[1], columns.shape[1]), np.repeat(corners, depth, axis=1)


@dataclass(frozen=True)
class Patchwork:
    """The patches of each channel. Scattered ones lie at every offset from a grid such as JPEG's."""

    regular: list[Array]
    scattered: list[Array]
    source: Source

    def sample(self, channels: slice = slice(None)) -> Sample:
        """Return those of some channels, as the noise estimate takes them."""
        scattered = [_as_rows(each) for each in self.scattered[channels]]
        is_known = np.isfinite(sum(each.sum(axis=1) for each in scattered))
        if not is_known.all():
            scattered = [each[is_known] for each in scattered]
        return Sample(scattered, self.regular[channels], self.source.found.offset, self.source.found.scale)


@dataclass(frozen=True)
class Mosaic:
    """Parts of a piece, side by side. The `values` are by channel or slice, row and column, with NaN where missing."""

    values: Array
    is_clear: Array  # for each pixel or voxel: whether it lies away from the seams


class Sampler:
    """Takes the samples of one piece from its `source`. That is collective."""

    def __init__(self, source: Source, options: Options) -> None:
        self.source = source
        self._places = Places(source.planes, source.shape, options)

    def patchwork(self, mend: Mend | None = None) -> Patchwork:
        """Return the patches. `mend` may change them while they have their context."""
        places = self._places
        both = self._take(places.corners, mend)
        regular = [each[: places.regular_count] for each in both]
        scattered = [each[places.regular_count :] for each in both]
        if np.count_nonzero(self._is_occupied(scattered)) < _FEW * places.scattered_count:
            kept = [[each[:0] for each in scattered]]
            for corners in self.source.further_corners(places.scattered_count):
                channels = self._take(corners, mend)
                is_occupied = self._is_occupied(channels)
                kept.append([each[is_occupied] for each in channels])
            scattered = [np.concatenate(parts) for parts in zip(*kept, strict=True)]
        return Patchwork(regular, scattered, self.source)

    @functools.cached_property
    def mosaic(self) -> Mosaic:
        along_axes = self._places.mosaic_runs()
        rows, columns = along_axes[-2:]
        parts = np.concatenate([self.source.take(each) for each in self._places.mosaic()])
        by_place = parts.reshape(-1, len(rows), len(columns), *parts.shape[1:])
        values = by_place.swapaxes(2, 3).reshape(-1, rows.size, columns.size)
        return Mosaic(values, functools.reduce(np.logical_and.outer, map(_away_from_seams, along_axes)))

    def _take(self, corners: Array, mend: Mend | None) -> list[Array]:
        """Return each channel's patches. Their context takes much memory, so it is dropped channel by channel."""
        channels = []
        for channel, wanted in enumerate(self._places.patches(corners)):
            patches = self.source.take(wanted)
            if mend and len(patches):
                mend(channel, patches)
            patches = np.ascontiguousarray(_without_context(patches, self._places))
            channels.append(patches)
        return channels

    def _is_occupied(self, channels: list[Array]) -> Array:
        """Return for each patch whether it lacks no pixel, and its first channel has any but the typical value."""
        rows = [_as_rows(each) for each in channels]
        return np.asarray(rows[0].any(axis=1) & np.isfinite(sum(each.sum(axis=1) for each in rows)))


def _without_context(patches: Array, places: Places) -> Array:
    height, width = places.patch_shape
    return patches[:, places.context : places.context + height, places.context : places.context + width]


def _as_rows(patches: Array) -> Array:
    return patches.reshape(len(patches), PATCH**2)


def _away_from_seams(along_axis: Array) -> Array:
    is_clear = np.ones(along_axis.shape, bool)
    if len(along_axis) > 1:
        is_clear[:, :_SEAM] = is_clear[:, -_SEAM:] = False
    return is_clear.ravel()
