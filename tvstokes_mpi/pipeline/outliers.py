"""Finding hot and dead pixels, and replacing them by the median of their neighbours.

Light that came through a lens spreads over several pixels, and noise stays within a few sigma. So an outlier must
stand out both from the noise and from the spread of its own neighbours.
"""

import numpy as np

from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.workspace import Array

_REACH = 2  # pixels; no halo is shallower
_PASSES = 3  # each uncovers what the last one's outliers hid
# How far beyond its neighbours an outlier lies: in sigma, and in units of the spread of the 5 x 5 pixels around.
_ALONE = (3.5, 1.4)  # beyond all but one of the 8
_CLUSTERED = (8.0, 6.0)  # beyond all but three

_Y, _X = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1)
_RING = np.maximum(np.abs(_Y), np.abs(_X))


def remove(
    subdomain: Subdomain, plane: Array, noise: Noise, offset: float, scale: float, counted: Box | None = None
) -> int:
    """Collective: mend a plane of `(image - offset) / scale`, and count the pixels, or those that are in `counted`."""
    transform = noise.transform and noise.transform.in_units(offset, scale)
    read = subdomain.reader(plane)
    total = 0
    for _ in range(_PASSES):
        changes = []
        for tile in subdomain.block.tiles():
            values = _surrounded(subdomain, plane, tile)
            y, x = _find(transform.stabilise(values) if transform else values, noise.sigma / scale)
            near = values[y[:, None] + _Y[_RING == 1], x[:, None] + _X[_RING == 1]]
            changes.append((tile, y - _REACH, x - _REACH, median_of_rows(near)))
        for tile, y, x, medians in changes:
            read(tile)[y, x] = medians
        rows, columns = np.hstack([[y + tile.rows.start, x + tile.columns.start] for tile, y, x, _ in changes])
        inside = (counted or subdomain.block).count_inside(np.array([rows, columns]))
        mended, count = subdomain.ranks.sum(np.array([rows.size, inside])).tolist()
        if mended == 0:
            break
        subdomain.exchange([plane])
        total += count
    return total


def _surrounded(subdomain: Subdomain, plane: Array, tile: Box) -> Array:
    """What lies outside the image counts as missing."""
    around = tile.grown((_REACH, _REACH))
    known = around & subdomain.frame
    values = np.full(around.shape, np.nan, plane.dtype)
    values[known.within(around)] = subdomain.reader(plane)(known)
    return values


def median_of_rows(rows: Array) -> Array:
    """The median of what is not missing in each row; NaN if all is."""
    ordered = np.sort(rows)
    count = np.count_nonzero(~np.isnan(rows), axis=1)
    row = np.arange(len(rows))
    return (ordered[row, (count - 1) // 2] + ordered[row, count // 2]) / 2


def _find(values: Array, sigma: float) -> tuple[Array, Array]:
    """The rows and columns of outliers, apart from the array's rim."""
    centre = values[2:-2, 2:-2]
    found = []
    sides = (values[2:-2, 1:-3], values[2:-2, 3:-1]), (values[1:-3, 2:-2], values[3:-1, 2:-2])
    for sign, lower, upper in (1, np.fmin, np.fmax), (-1, np.fmax, np.fmin):
        y, x = np.nonzero(sign * (centre - upper(*(lower(*pair) for pair in sides))) > _ALONE[0] * sigma)
        windows = sign * values[y[:, None] + _REACH + _Y, x[:, None] + _REACH + _X]
        windows = np.where(np.isnan(windows), median_of_rows(windows[:, _RING > 0])[:, None], windows)
        own, near, far = (np.sort(windows[:, distance == _RING]).T for distance in range(3))
        spread = np.maximum(near[-4], far[-2]) - np.minimum(near[1], far[1])
        line = np.minimum(near[-1], far[-1])  # one that ends here goes on through both rings
        alone = own[0] - np.maximum(near[-2], line) > np.maximum(_ALONE[0] * sigma, _ALONE[1] * spread)
        clustered = own[0] - np.maximum(near[-4], line) > np.maximum(_CLUSTERED[0] * sigma, _CLUSTERED[1] * spread)
        found.append(np.array([y, x])[:, alone | clustered])
    y, x = np.concatenate(found, axis=1) + _REACH
    return y, x
