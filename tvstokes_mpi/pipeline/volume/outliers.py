"""Hot and dead pixels in a volume.

They are looked for slice by slice, as in a plane. But a bead or a fibre can be one pixel wide, and then shows by going
on in the next slice. That is kept, unless it goes on unchanged through many, as a camera's stuck pixel does.
"""

from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import alone
from tvstokes_mpi.pipeline import outliers
from tvstokes_mpi.pipeline.volume.steps import VolumeSteps
from tvstokes_mpi.workspace import Array

_REACH = 4  # slices to each side over which a stuck pixel is told; no tile's margin is less
_GOES_ON = (3.0, 0.1)  # how far a spot stands out in the next slice: in sigma, and as a share of its own height
_STUCK = (6.0, 0.2)  # how far a stuck pixel's height varies: so many sigma, and this share of it
_AROUND_Y, _AROUND_X = np.transpose([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])


@dataclass(frozen=True)
class _Mends:
    """Pixels of one slice, and the values that they should have."""

    rows: Array
    columns: Array
    values: Array


def remove(steps: VolumeSteps, noise: Noise, depths: range, counted: Box) -> int:
    """Mend `steps.image`. Returns the number of mended voxels in the box `counted` of the slices `depths`."""
    volume = steps.image
    whole = alone(volume.shape[1:])

    def find(z: int) -> _Mends:
        mended = volume[z].copy()
        outliers.remove(whole, mended, noise, steps.offset, steps.scale)
        rows, columns = np.nonzero((mended != volume[z]) & ~np.isnan(volume[z]))
        is_fault = ~_is_part_of_the_picture(steps, noise, z, rows, columns)
        return _Mends(rows[is_fault], columns[is_fault], mended[rows, columns][is_fault])

    # Every slice is judged by its neighbours as they came, so none is changed until all are judged.
    count = 0
    for z, mends in enumerate(steps.workspace.threads.map(find, range(len(volume)))):
        volume[z, mends.rows, mends.columns] = mends.values
        if z in depths:
            count += counted.count_inside(np.array([mends.rows, mends.columns]))
    return count


def _is_part_of_the_picture(steps: VolumeSteps, noise: Noise, z: int, rows: Array, columns: Array) -> Array:
    """For each of these outliers of slice `z`."""
    slices = range(max(z - _REACH, 0), min(z + _REACH + 1, len(steps.image)))
    heights = np.array([_heights(steps, noise, n, rows, columns) for n in slices])
    here = slices.index(z)
    heights *= np.sign(heights[here])  # dead pixels are judged like hot ones
    sigma = noise.sigma / steps.scale

    least = np.maximum(_GOES_ON[0] * sigma, _GOES_ON[1] * heights[here])
    goes_on = np.zeros(len(rows), bool)
    for beside in (here - 1, here + 1):
        if 0 <= beside < len(slices):
            goes_on |= heights[beside] > least
    lowest, highest = heights.min(axis=0), heights.max(axis=0)
    is_stuck = (lowest > sigma) & (highest - lowest < _STUCK[0] * sigma + _STUCK[1] * highest)
    return np.asarray(goes_on & ~is_stuck)


def _heights(steps: VolumeSteps, noise: Noise, z: int, rows: Array, columns: Array) -> Array:
    """How far these pixels of a slice lie above the median of their neighbours, where the noise is even."""
    plane = steps.image[z]
    around_rows = _reflected(rows[:, None] + _AROUND_Y, plane.shape[0])
    around_columns = _reflected(columns[:, None] + _AROUND_X, plane.shape[1])
    values = np.array([plane[rows, columns], outliers.median_of_rows(plane[around_rows, around_columns])])
    if noise.transform:
        values = noise.transform.in_units(steps.offset, steps.scale).stabilise(values)
    return np.asarray(np.nan_to_num(values[0] - values[1]))


def _reflected(places: Array, length: int) -> Array:
    """Those just outside an axis become those just inside its end."""
    return np.asarray(np.clip(length - 1 - np.abs(length - 1 - np.abs(places)), 0, length - 1))
