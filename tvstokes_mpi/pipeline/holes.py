"""Filling in missing pixels, so that the solver meets no NaN."""

import numpy as np

from tvstokes_mpi.pipeline.needs import Needs
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.workspace import Array

# By the number of axes: how far the window of a mean reaches along each, and how many known pixels it needs in each
# round. The first rounds ask for many, since a mean of few would copy the rim's noise into the hole.
_REACH = {2: (2, 2), 3: (1, 2, 2)}
_QUORUMS = {2: (12, 12, 9, 9, 9, 9, 9, 9, 1, 1, 1, 1, 1, 1), 3: (24, 24, 12, 12, 1, 1)}
_PART = {2: (96, 96), 3: (16, 32, 32)}  # small, so that little is done away from the rims of large holes

NEEDS = Needs(halo=2)


def fill_holes(steps: Steps, values: Array) -> None:
    """Collective: grow an image into its NaN holes by local means, which carry neither an edge nor the rim's noise.

    What lies too deep inside a hole to affect its rim gets the image's typical value, 0.
    """
    domain = steps.domain
    reach = _REACH[values.ndim]
    read = domain.reader(values)
    with steps.workspace.scope():
        filled = domain.reader(steps.new_array())
        holed = list(domain.block.cut(_PART[values.ndim]))
        for quorum in _QUORUMS[values.ndim]:
            holed = [part for part in holed if np.isnan(read(part)).any()]
            growing = []
            for part in holed:
                around = domain.padded(values, part.grown(reach))
                if not np.isnan(around).all():
                    filled(part)[:] = _local_means(around, reach, quorum)
                    growing.append(part)
            for part in growing:
                np.copyto(read(part), filled(part), where=np.isnan(read(part)))
            domain.exchange([values])
    for part in domain.frame.tiles():
        np.nan_to_num(read(part), copy=False)


def _local_means(values: Array, reach: tuple[int, ...], quorum: int) -> Array:
    """Return the mean of the known pixels around each that is `reach` from the rim, or NaN if they are too few."""
    is_known = ~np.isnan(values)
    counts = _window_sums(is_known.astype(np.uint8), reach)
    sums = _window_sums(np.where(is_known, values, 0), reach)
    return np.asarray(np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts >= quorum))


def _window_sums(values: Array, reach: tuple[int, ...]) -> Array:
    for axis, distance in enumerate(reach):
        along = np.moveaxis(values, axis, 0)
        length = len(along) - 2 * distance
        sums = along[:length].copy(order="K")
        for shift in range(1, 2 * distance + 1):
            sums += along[shift : shift + length]
        values = np.moveaxis(sums, 0, axis)
    return values
