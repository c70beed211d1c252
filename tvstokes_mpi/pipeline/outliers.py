"""Finding hot and dead pixels, and replacing them by the median of their neighbours.

Light that came through a lens spreads over several pixels, and noise stays within a few sigma. So an outlier must
stand out both from the noise and from the spread of its own neighbours.

A volume is searched slice by slice. But a bead or a fibre can be one pixel wide, and then shows by going on in the next
slice. That is kept, unless it goes on unchanged through many, as a camera's stuck pixel does.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from tvstokes_mpi.noise.model import Noise, Transform
from tvstokes_mpi.noise.spikes import are_many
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

# Where spikes crowd, neighbours cannot be trusted. Then one lies so far beyond the median of the 5 x 5 pixels around:
_CROWDED = (4.0, 3.5)  # in sigma, and in their interquartile range; a spot that is blurred by a pixel stays below that
_SHARP = 0.3  # of a peak, in a pixel beside it; a spot that is blurred by a pixel has at least 0.37 there
_TOWERING = 1000  # sigmas, beyond which even a line or a patch is set aside

_SLICES = 4  # to each side, over which a stuck pixel is told; no tile's margin is less
_GOES_ON = (3.0, 0.1)  # how far a spot stands out in the next slice: in sigma, and as a share of its own height
_STUCK = (6.0, 0.2)  # how far a stuck pixel's height varies: so many sigma, and this share of it

_Y, _X = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1)
_RING = np.maximum(np.abs(_Y), np.abs(_X))

NEEDS = Needs(halo=_REACH)


class Rule(Enum):
    """What counts as an outlier."""

    LONE = auto()  # a pixel or a small cluster, even on texture
    CROWDED = auto()  # those, and whatever stands far out of the median around it
    SPIKES = auto()  # only the latter, and all that towers over the picture. These are to be given back

    @classmethod
    def for_removing(cls, noise: Noise) -> "Rule":
        return cls.CROWDED if are_many(noise.spikes) else cls.LONE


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

    def uneven(self, values: Array) -> Array:
        return self.transform.restore(values) if self.transform else values


def remove_outliers(steps: Steps, values: Array, noise: Noise, counted: Box) -> int:
    """Collective: mend an array in the units of `steps.image`. Return how many mended pixels are in `counted`."""
    domain = steps.domain
    scatter = Scatter.of(noise, steps.offset, steps.scale)
    rule = Rule.for_removing(noise)
    if values.ndim == 2:
        return mend_plane(domain, values, scatter, rule, counted)

    def find(z: int) -> tuple[Array, Array]:
        mended = values[z].copy()
        mend_alone(mended, scatter, rule)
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


def mend_slices(steps: Steps, values: Array, scatter: Scatter, rule: Rule) -> None:
    """Collective: replace the outliers of a plane, or of each slice of a volume with no regard to the others."""
    if values.ndim == 2:
        mend_plane(steps.domain, values, scatter, rule, steps.domain.block)
    else:
        steps.workspace.threads.map(lambda plane: mend_alone(plane, scatter, rule), values)


def mend_alone(plane: Array, scatter: Scatter, rule: Rule) -> None:
    """Replace the outliers of a plane that this rank has whole."""
    whole = Box.of(plane.shape)
    mend_plane(Domain(whole), plane, scatter, rule, whole)


def mend_plane(domain: Domain, plane: Array, scatter: Scatter, rule: Rule, counted: Box) -> int:
    """Collective: replace the outliers of a plane, and return how many of them are in the box `counted`."""
    read = domain.reader(plane)
    total = 0
    for _ in range(_PASSES):
        changes = []
        for tile in domain.block.tiles():
            values = domain.padded(plane, tile.grown((_REACH, _REACH)))
            y, x = _find(scatter.even(values), scatter.sigma, rule)
            near = _RING == 1 if rule is Rule.LONE else _RING > 0
            medians = _median_of_rows(values[y[:, None] + _Y[near], x[:, None] + _X[near]])
            changes.append((tile, y - _REACH, x - _REACH, medians))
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


def _find(values: Array, sigma: float, rule: Rule) -> Array:
    """Return the rows and the columns of outliers, apart from the array's rim."""
    if rule is Rule.LONE:
        return _find_lone(values, sigma)
    crowded = _find_crowded(values, sigma, rule)
    if rule is Rule.SPIKES:
        return crowded
    return np.unique(np.hstack([crowded, _find_lone(values, sigma)]), axis=1)


def _find_crowded(values: Array, sigma: float, rule: Rule) -> Array:
    centre = values[2:-2, 2:-2]
    # A pixel that stands out of the median around it does so of most pixels on the rim of its square.
    above, below = np.zeros((2, *centre.shape), np.uint8)
    for dy, dx in (0, 0), (0, 2), (0, 4), (2, 0), (2, 4), (4, 0), (4, 2), (4, 4):
        difference = centre - values[dy : dy + len(centre), dx : dx + centre.shape[1]]
        above += difference > 0.75 * _CROWDED[0] * sigma
        below += difference < -0.75 * _CROWDED[0] * sigma
    y, x = np.nonzero((above > 1) | (below > 1))
    windows = values[y[:, None] + _REACH + _Y, x[:, None] + _REACH + _X]
    windows -= _median_of_rows(windows)[:, None]
    middle = len(_RING) // 2
    windows = np.nan_to_num(windows) * np.sign(windows[:, middle, None])  # dead pixels are judged like hot ones
    height = windows[:, middle]
    lower, upper = np.sort(windows)[:, [6, 18]].T
    is_found = height > np.maximum(_CROWDED[0] * sigma, _CROWDED[1] * (upper - lower))
    if rule is Rule.CROWDED:
        is_found |= _is_in_sharp_spot(windows - lower[:, None], sigma)
    # A line goes on to both sides, through both rings.
    pairs = np.minimum(windows[:, :middle], windows[:, :middle:-1])
    near, far = (pairs[:, distance == _RING[:middle]].max(axis=1) for distance in (1, 2))
    is_found &= np.minimum(near, far) < height / 3
    if rule is Rule.SPIKES:
        is_found |= height > _TOWERING * np.maximum(sigma, -lower)
    return np.asarray(np.array([y, x])[:, is_found] + _REACH)


def _is_in_sharp_spot(heights: Array, sigma: float) -> Array:
    """Return for each window whether its middle is part of a small spot with an edge that no lens could leave.

    A gamma ray lights a few pixels, with a skirt around them. `heights` are above the ground.
    """
    side = 2 * _REACH + 1
    rows = np.arange(len(heights))
    at = heights.argmax(axis=1)
    peak = heights[rows, at]
    beside = np.clip(at[:, None] + np.array([-side, -1, 1, side]), 0, side * side - 1)
    is_sharp = heights[rows[:, None], beside].min(axis=1) < _SHARP * peak
    is_small = np.count_nonzero(heights[:, _RING == _REACH] > peak[:, None] / 3, axis=1) <= 3
    is_raised = (heights[:, len(_RING) // 2] > _CROWDED[0] * sigma) & (peak > 2 * _CROWDED[0] * sigma)
    return np.asarray((_RING[at] < _REACH) & is_sharp & is_small & is_raised)


def _find_lone(values: Array, sigma: float) -> Array:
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
    return np.asarray(np.concatenate(found, axis=1) + _REACH)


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
