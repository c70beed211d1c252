"""Finding an exactly constant region that reaches a picture's border."""

import numpy as np

from tvstokes_mpi.noise.patches import PATCH
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.workspace import Array

_ROUNDING = 3e-7  # relative, in float32
_FEWEST = 2  # constant edges among the patches along the border
# In the patches that mostly have the value: lone other pixels for each, and the share of the others that are equal.
_MOST_SPECKS, _MOST_ALIKE = 0.2, 0.25


def constant_at_border(sample: Sample) -> float | None:
    """Return the value, in the image's units, that all channels have along a stretch of the border, if any.

    The dark ground of an image with few photons is no such region. It is told by the counts that lie in it: most are
    single photons, and many stand alone.
    """
    value = _along_rim(sample.rim[0])
    if value is None or any(_along_rim(other) != value for other in sample.rim[1:]):
        return None
    squares = sample.lattice[0]
    if squares.shape[1:] != (PATCH, PATCH):
        return None
    squares = squares[np.count_nonzero(squares == value, axis=(1, 2)) > PATCH**2 // 2]
    is_ground = squares == value
    _, repeats = np.unique(squares[~is_ground & np.isfinite(squares)], return_counts=True)
    if len(repeats) and int(repeats.max()) > _MOST_ALIKE * int(repeats.sum()):
        return None
    is_enclosed = is_ground[:, :-2, 1:-1] & is_ground[:, 2:, 1:-1] & is_ground[:, 1:-1, :-2] & is_ground[:, 1:-1, 2:]
    specks = np.count_nonzero(is_enclosed & ~is_ground[:, 1:-1, 1:-1])
    if specks > _MOST_SPECKS * max(int(np.count_nonzero(~is_ground.all(axis=(1, 2)))), 1):
        return None
    distance = sample.scale * value
    return _simplest_near(sample.offset + distance, _ROUNDING * (abs(distance) + abs(sample.offset + distance)))


def _along_rim(patches: Array) -> float | None:
    """Return the commonest value of the patches' outermost rows and columns, among those that are constant."""
    if not len(patches):
        return None
    top, bottom, left, right = patches.reshape(4, -1, PATCH, PATCH)
    edges = np.concatenate([top[:, 0], bottom[:, -1], left[:, :, 0], right[:, :, -1]])
    constants = edges[(edges == edges[:, :1]).all(axis=1), 0]
    if len(constants) < _FEWEST:
        return None
    values, counts = np.unique(constants, return_counts=True)
    if counts.max() < _FEWEST:
        return None
    return float(values[counts.argmax()])


def _simplest_near(value: float, rounding: float) -> float:
    """Return the number with the fewest digits that a value may have been before `rounding`."""
    if abs(value) <= rounding:
        return 0.0
    for digits in range(1, 10):
        shorter = float(f"{value:.{digits}g}")
        if abs(shorter - value) <= rounding:
            return shorter
    return value
