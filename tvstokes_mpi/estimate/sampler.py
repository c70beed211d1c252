"""The one choice of places at which a piece is sampled. They depend on its shape alone, and not on the ranks or tiles.

There are two samples: small patches, which show the noise, and a mosaic of larger parts, on which parameters are tried.
All patches are read in one go. Some lie side by side, and make up windows or cubes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.estimate.sources import Source
from tvstokes_mpi.noise.patches import PATCH, PATCHES, filled
from tvstokes_mpi.noise.sample import USES, Sample
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import lay_out
from tvstokes_mpi.parallel.rectangles import Rectangles
from tvstokes_mpi.parallel.sampling import lattice, runs, scatter
from tvstokes_mpi.workspace import Array, Shape

_SLICES = 32  # of a volume, in which its patches lie
_WINDOW, _WINDOWS = 64, 16  # the side of the windows, and their number
_CUBES_OF_PATCHES = 512
_ALONG_RIM = 8  # patches along each side of a plane
_CONTEXT = 4  # pixels around a patch, by which its hot pixels are told
_FEWEST = 32  # scattered patches
_FEW = 1 / 16  # of the patches hold anything, so that it is worth looking further
_SQUARE, _SQUARES = 64, 36  # the side of the parts of a plane's mosaic, and their number
_WHOLE = 512  # an axis of a plane up to this long is taken whole
_CUBE, _CUBES = 24, 3  # the side of the parts of a volume's mosaic, and their number along each axis
_WIDE_SQUARE, _WIDE_BRICK = 192, (32, 48)  # of a wide mosaic's parts: a square's side, and a brick's depth and side
_SEAM = 4  # pixels beside a seam of a mosaic, where a result says little

Mend = Callable[[int, Array], None]  # takes the number of a channel, and its patches


class Places:
    """Where the samples lie in a piece, which has these `planes` of that `shape`.

    `corners` has the patches' corners: a row of slices, one of rows and one of columns. `uses` says which of them
    belong to each field of a `Sample`.
    """

    def __init__(self, planes: Sequence[int], shape: Shape, options: Options) -> None:
        self._planes = planes
        self._shape = shape
        self._is_volume = options.volume
        self.context = _CONTEXT if options.hot_pixels == "remove" else 0
        self._depth = len(planes) if options.volume else 1
        self.patch_shape = min(shape[0], PATCH), min(shape[1], PATCH)
        self.window_side = _window_side(shape)
        self.corners, self.uses = _joined_corners(self._depth, shape)

    def in_slices(self, corners: Array) -> Array:
        """Deal corners in the plane to the sampled slices."""
        return _in_slices(corners, self._depth)

    def patches(self, corners: Array) -> list[Rectangles]:
        """Return for each channel the patches at these corners, with their context."""
        shape = self.patch_shape[0] + 2 * self.context, self.patch_shape[1] + 2 * self.context
        in_plane = corners[1:] - self.context
        if self._is_volume:
            return [Rectangles(np.take(self._planes, corners[0]), in_plane, shape)]
        return [Rectangles(np.full(corners.shape[1], plane), in_plane, shape) for plane in self._planes]

    def mosaic_runs(self) -> list[Array]:
        """Return the `runs` that make up the mosaic, along each axis of the piece."""
        if self._is_volume:
            sizes = len(self._planes), *self._shape
            return [_whole_if_short(runs(size, _CUBE, _CUBES), size, _CUBE * _CUBES) for size in sizes]
        pairs = zip(lattice(self._shape, _SQUARE, _SQUARES), self._shape, strict=True)
        return [_whole_if_short(spread, size, _WHOLE) for spread, size in pairs]

    def wide_mosaic_runs(self, count: int) -> list[Array]:
        """Return the `runs` of a mosaic with larger parts, and about `count` pixels or voxels."""
        depths, side = [], _WIDE_SQUARE
        if self._is_volume:
            depth, side = _WIDE_BRICK
            depths = [_whole_if_short(runs(self._depth, depth, _CUBES), self._depth, depth * _CUBES)]
            count //= depths[0].size
        if math.prod(self._shape) <= count:
            return depths + [np.arange(size)[None] for size in self._shape]
        return depths + list(lattice(self._shape, side, max(count // side**2, 1)))

    def mosaic(self, along_axes: list[Array]) -> list[Rectangles]:
        """Return the parts of the mosaic with these runs: of each channel, or of all sampled slices."""
        *depths, rows, columns = along_axes
        if not depths:
            return [Rectangles.at_crossings([plane], rows, columns) for plane in self._planes]
        return [Rectangles.at_crossings([self._planes[n] for n in depths[0].ravel().tolist()], rows, columns)]

    def all_rectangles(self) -> list[Rectangles]:
        """Return all that a `Sampler` may take, unless the piece is nearly blank."""
        return self.patches(self.corners) + self.mosaic(self.mosaic_runs())


def _whole_if_short(spread: Array, size: int, longest: int) -> Array:
    if size <= longest:
        return np.arange(size)[None]
    return spread


@functools.lru_cache(maxsize=4)
def _joined_corners(depth: int, shape: Shape) -> tuple[Array, dict[str, slice]]:
    by_use = _corners_by_use(depth, shape)
    spans = lay_out([each.shape[1] for each in by_use.values()])
    uses = {use: slice(span.start, span.stop) for use, span in zip(by_use, spans, strict=True)}
    return np.hstack(list(by_use.values())), uses


def _corners_by_use(depth: int, shape: Shape) -> dict[str, Array]:
    slices = min(depth, _SLICES)
    rows, columns = lattice(shape, PATCH, PATCHES // slices)
    regular = np.reshape(np.meshgrid(rows[:, 0], columns[:, 0], indexing="ij"), (2, -1))
    corners = dict.fromkeys(USES, np.zeros((3, 0), int))
    corners["lattice"] = _in_slices(np.repeat(regular, slices, axis=1), depth)
    if min(shape) < PATCH:
        return corners
    count = min(max(2 * slices * math.prod(shape) // PATCH**2, _FEWEST), PATCHES)  # to cover the pixels twice
    corners["scattered"] = _in_slices(scatter(shape, PATCH, count), depth)
    corners["rim"] = _in_slices(_rim(shape), depth)
    if side := _window_side(shape):
        count = min(slices * math.prod(shape) // side**2, _WINDOWS)
        steps = np.reshape(np.mgrid[:1, :side:PATCH, :side:PATCH], (3, 1, -1))
        corners["windows"] = (_in_slices(scatter(shape, side, count), depth)[:, :, None] + steps).reshape(3, -1)
    if depth >= PATCH:
        count = min(2 * depth * math.prod(shape) // PATCH**3, _CUBES_OF_PATCHES)
        fronts = np.resize(runs(depth, PATCH, _SLICES // PATCH)[:, 0], count)
        steps = np.reshape(np.mgrid[:PATCH, :1, :1], (3, 1, -1))
        corners["cubes"] = (np.vstack([fronts, scatter(shape, PATCH, count)])[:, :, None] + steps).reshape(3, -1)
    return corners


def _in_slices(corners: Array, depth: int) -> Array:
    return np.vstack([np.resize(runs(depth, 1, _SLICES)[:, 0], corners.shape[1]), corners])


def _window_side(shape: Shape) -> int:
    """Return the side of the windows, or 0 if a plane is too small for any."""
    side = min(*shape, _WINDOW) // (2 * PATCH) * (2 * PATCH)
    return side if side >= _WINDOW // 2 else 0


def _rim(shape: Shape) -> Array:
    """Return the corners of as many patches along the top, the bottom, the left and the right of a plane."""
    rows, columns = (np.linspace(0, size - PATCH, _ALONG_RIM).astype(int) for size in shape)
    top, bottom, left, right = (np.full(_ALONG_RIM, each) for each in (0, rows[-1], 0, columns[-1]))
    return np.hstack([[top, columns], [bottom, columns], [rows, left], [rows, right]])


@dataclass(frozen=True)
class Mosaic:
    """Parts of a piece, side by side. The `values` are by channel or slice, row and column, with NaN where missing."""

    values: Array
    is_clear: Array  # for each pixel or voxel: whether it lies away from the seams
    part: Shape  # the sides of each part


class Sampler:
    """Takes the samples of one piece from its `source`. That is collective."""

    def __init__(self, source: Source, options: Options) -> None:
        self.source = source
        self._places = Places(source.planes, source.shape, options)

    def sample(self, mend: Mend | None = None) -> Sample:
        """Return the patches. `mend` may change them while they have their context."""
        places = self._places
        channels = self._take(places.corners, mend)
        by_use = {use: [each[span] for each in channels] for use, span in places.uses.items()}
        scattered = by_use["scattered"]
        if np.count_nonzero(self._is_occupied(scattered)) < _FEW * len(scattered[0]):
            scattered = self._where_occupied(scattered, mend)
        scattered = list(map(_as_rows, scattered))
        found = self.source.found
        if found.missing:
            is_known = _is_known(scattered)
            scattered = [each[is_known] for each in scattered]
        return Sample(
            scattered=scattered,
            lattice=by_use["lattice"],
            windows=[_as_windows(each, places.window_side) for each in by_use["windows"]],
            cubes=[each.reshape(-1, PATCH, PATCH, PATCH) for each in by_use["cubes"]],
            rim=by_use["rim"],
            offset=found.offset,
            scale=found.scale,
        )

    def _where_occupied(self, nearly_blank: list[Array], mend: Mend | None) -> list[Array]:
        """Return about as many patches that hold something."""
        kept = [[each[:0] for each in nearly_blank]]
        for corners in self.source.further_corners(len(nearly_blank[0])):
            channels = self._take(self._places.in_slices(corners), mend)
            is_occupied = self._is_occupied(channels)
            kept.append([each[is_occupied] for each in channels])
        return [np.concatenate(parts) for parts in zip(*kept, strict=True)]

    @functools.cached_property
    def mosaic(self) -> Mosaic:
        return self._mosaic(self._places.mosaic_runs())

    def wide_mosaic(self, count: int) -> Mosaic:
        """Return a mosaic of about `count` pixels or voxels. It is the whole piece if that has no more."""
        return self._mosaic(self._places.wide_mosaic_runs(count))

    def _mosaic(self, along_axes: list[Array]) -> Mosaic:
        rows, columns = along_axes[-2:]
        parts = np.concatenate([self.source.take(each) for each in self._places.mosaic(along_axes)])
        by_place = parts.reshape(-1, len(rows), len(columns), *parts.shape[1:])
        values = by_place.swapaxes(2, 3).reshape(-1, rows.size, columns.size)
        is_clear = functools.reduce(np.logical_and.outer, map(_away_from_seams, along_axes))
        return Mosaic(values, is_clear, tuple(each.shape[1] for each in along_axes))

    def _take(self, corners: Array, mend: Mend | None) -> list[Array]:
        """Return each channel's patches. Their context takes much memory, so it is dropped channel by channel."""
        channels = []
        for channel, wanted in enumerate(self._places.patches(corners)):
            patches = self.source.take(wanted)
            if mend and len(patches):
                mend(channel, patches)
            channels.append(np.ascontiguousarray(_without_context(patches, self._places)))
            if self.source.found.missing:
                _fill_small_holes(channels[-1])
        return channels

    def _is_occupied(self, channels: list[Array]) -> Array:
        """Return for each patch whether it lacks no pixel, and its first channel has any but the typical value."""
        rows = [_as_rows(each) for each in channels]
        is_occupied = np.asarray(rows[0].any(axis=1))
        if self.source.found.missing:
            is_occupied &= _is_known(rows)
        return is_occupied


def _is_known(channels: list[Array]) -> Array:
    """Return for each patch, as a row, whether it lacks no pixel in any channel."""
    return np.asarray(np.isfinite(sum(each.sum(axis=1) for each in channels)))


def _fill_small_holes(patches: Array) -> None:
    """Fill the patches that lack only a few pixels, if those are many. To drop them would leave an unfair sample."""
    missing = np.count_nonzero(np.isnan(patches), axis=(1, 2))
    lacks_few = (missing > 0) & (missing <= math.prod(patches.shape[1:]) // 3)
    if np.count_nonzero(lacks_few) > np.count_nonzero(missing == 0) / 4:
        patches[lacks_few] = filled(patches[lacks_few])


def _without_context(patches: Array, places: Places) -> Array:
    height, width = places.patch_shape
    return patches[:, places.context : places.context + height, places.context : places.context + width]


def _as_rows(patches: Array) -> Array:
    return patches.reshape(len(patches), PATCH**2)


def _as_windows(patches: Array, side: int) -> Array:
    across = max(side // PATCH, 1)
    by_patch = patches.reshape(-1, across, across, PATCH, PATCH)
    return by_patch.swapaxes(2, 3).reshape(-1, across * PATCH, across * PATCH)


def _away_from_seams(along_axis: Array) -> Array:
    is_clear = np.ones(along_axis.shape, bool)
    if len(along_axis) > 1:
        is_clear[:, :_SEAM] = is_clear[:, -_SEAM:] = False
    return is_clear.ravel()
