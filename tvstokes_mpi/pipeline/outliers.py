"""Finding hot and dead pixels, and replacing them by the median of their neighbours.

Light that came through a lens spreads over several pixels, and noise stays within a few sigma. So an outlier must
stand out both from the noise and from the spread of its own neighbours.

A volume is searched slice by slice. But a bead or a fibre can be one pixel wide, and then shows by going on in the next
slice. That is kept, unless it goes on unchanged through many, as a camera's stuck pixel does.
"""

from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.noise.model import Noise, Transform
from tvstokes_mpi.parallel.domain import Domain
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.pipeline.needs import Needs
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.workspace import Array

_REACH = 2  # pixels
_PASSES = 3  # each uncovers what the last one's outliers hid
# How far beyond its neighbours an outlier lies: in sigma, and in units of the spread of the 5 x 5 pixels around.
_ALONE = (3.5, 1.4)  # beyond all but one of the 8
_CLUSTERED = (8.0, 6.0)  # beyond all but three

_SLICES = 4  # to each side, over which a stuck pixel is told; no tile's margin is less
_GOES_ON = (3.0, 0.1)  # how far a spot stands out in the next slice: in sigma, and as a share of its own height
_STUCK = (6.0, 0.2)  # how far a stuck pixel's height varies: so many sigma, and this share of it

_Y, _X = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1)
_RING = np.maximum(np.abs(_Y), np.abs(_X))

NEEDS = Needs(halo=_REACH)


@dataclass(frozen=True)
class Scatter:
    """The noise of `(image - offset) / scale`: any transform that makes it even, and its level then."""

    transform: Transform | None
    sigma: float

    @classmethod
    def of(cls, noise: Noise, offset: float, scale: float) -> "Scatter":
        return cls(noise.transform and noise.transform.in_units(offset, scale), noise.sigma / scale)

    def even(self, values: Array) -> Array:
        return self.transform.stabilise(values) if self.transform else values


def remove_outliers(steps: Steps, values: Array, noise: Noise, counted: Box) -> int:
    """Collective: mend an array in the units of `steps.image`. Return how many mended pixels are in `counted`."""
    domain = steps.domain
    scatter = Scatter.of(noise, steps.offset, steps.scale)
    if values.ndim == 2:
        return mend_plane(domain, values, scatter, counted)

    def find(z: int) -> tuple[Array, Array]:
        mended = values[z].copy()
        whole = Box.of(mended.shape)
        mend_plane(Domain(whole), mended, scatter, whole)
        rows, columns = np.nonzero((mended != values[z]) & ~np.isnan(values[z]))
        is_fault = ~_is_part_of_the_picture(values, scatter, z, rows, columns)
        points = np.array([np.full(len(rows), z), rows, columns])
        return points[:, is_fault], mended[rows, columns][is_fault]

    # Every slice is judged by its neighbours as they came, so none is changed until all are judged.
    count = 0
    for points, medians in steps.workspace.threads.map(find, range(len(values))):
        values[*points] = medians
        count += counted.relative_to(domain.frame).count_inside(points)
    return count


def mend_plane(domain: Domain, plane: Array, scatter: Scatter, counted: Box) -> int:
    """Collective: replace the outliers of a plane, and return how many of them are in the box `counted`."""
    read = domain.reader(plane)
    total = 0
    for _ in range(_PASSES):
        changes = []
        for tile in domain.block.tiles():
            values = domain.padded(plane, tile.grown((_REACH, _REACH)))
            y, x = _find(scatter.even(values), scatter.sigma)
            near = values[y[:, None] + _Y[_RING == 1], x[:, None] + _X[_RING == 1]]
            changes.append((tile, y - _REACH, x - _REACH, _median_of_rows(near)))
        for tile, y, x, medians in changes:
            read(tile)[y, x] = medians
        points = np.hstack([[y + tile.rows.start, x + tile.columns.start] for tile, y, x, _ in changes])
        mended, count = domain.ranks.sum(np.array([points.shape[1], counted.count_inside(points)])).tolist()
        if mended == 0:
            break
        domain.exchange([plane])
        total += count
    return total


def _median_of_rows(rows: Array) -> Array:
    """Return the median of the known values in each row, or NaN if there are none."""
    ordered = np.sort(rows)
    count = np.count_nonzero(~np.isnan(rows), axis=1)
    row = np.arange(len(rows))
    return (ordered[row, (count - 1) // 2] + ordered[row, count // 2]) / 2


def _find(values: Array, sigma: float) -> tuple[Array, Array]:
    """Return the rows and columns of outliers, apart from the array's rim."""
    centre = values[2:-2, 2:-2]
    found = []
    sides = (values[2:-2, 1:-3], values[2:-2, 3:-1]), (values[1:-3, 2:-2], values[3:-1, 2:-2])
    for sign, lower, upper in (1, np.fmin, np.fmax), (-1, np.fmax, np.fmin):
        y, x = np.nonzero(sign * (centre - upper(*(lower(*pair) for pair in sides))) > _ALONE[0] * sigma)
        windows = sign * values[y[:, None] + _REACH + _Y, x[:, None] + _REACH + _X]
        windows = np.where(np.isnan(windows), _median_of_rows(windows[:, _RING > 0])[:, None], windows)
        own, near, far = (np.sort(windows[:, distance == _RING]).T for distance in range(3))
        spread = np.maximum(near[-4], far[-2]) - np.minimum(near[1], far[1])
        line = np.minimum(near[-1], far[-1])  # one that ends here goes on through both rings
        alone = own[0] - np.maximum(near[-2], line) > np.maximum(_ALONE[0] * sigma, _ALONE[1] * spread)
        clustered = own[0] - np.maximum(near[-4], line) > np.maximum(_CLUSTERED[0] * sigma, _CLUSTERED[1] * spread)
        found.append(np.array([y, x])[:, alone | clustered])
    y, x = np.concatenate(found, axis=1) + _REACH
    return y, x


def _is_part_of_the_picture(volume: Array, scatter: Scatter, z: int, rows: Array, columns: Array) -> Array:
    """Return for each of these outliers of slice `z` whether it goes on in a neighbouring slice, and is not stuck."""
    slices = range(max(z - _SLICES, 0), min(z + _SLICES + 1, len(volume)))
    heights = np.array([_heights(volume[n], scatter, rows, columns) for n in slices])
    here = slices.index(z)
    heights *= np.sign(heights[here])  # dead pixels are judged like hot ones
    sigma = scatter.sigma

    least = np.maximum(_GOES_ON[0] * sigma, _GOES_ON[1] * heights[here])
    goes_on = np.zeros(len(rows), bool)
    for beside in (here - 1, here + 1):
        if 0 <= beside < len(slices):
            goes_on |= heights[beside] > least
    lowest, highest = heights.min(axis=0), heights.max(axis=0)
    is_stuck = (lowest > sigma) & (highest - lowest < _STUCK[0] * sigma + _STUCK[1] * highest)
    return np.asarray(goes_on & ~is_stuck)


def _heights(plane: Array, scatter: Scatter, rows: Array, columns: Array) -> Array:
    """Return how far these pixels lie above the median of their neighbours, once the noise is even."""
    around_rows = _reflected(rows[:, None] + _Y[_RING == 1], plane.shape[0])
    around_columns = _reflected(columns[:, None] + _X[_RING == 1], plane.shape[1])
    values = scatter.even(np.array([plane[rows, columns], _median_of_rows(plane[around_rows, around_columns])]))
    return np.asarray(np.nan_to_num(values[0] - values[1]))


def _reflected(indices: Array, length: int) -> Array:
    """Reflect indices that lie just outside an axis at its ends."""
    return np.asarray(np.clip(length - 1 - np.abs(length - 1 - np.abs(indices)), 0, length - 1))
