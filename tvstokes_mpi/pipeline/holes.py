"""Filling in the missing pixels of a plane, so that the solver meets no NaN."""

import numpy as np

from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.workspace import Array

_FILL_REACH = 2  # pixels; no halo is shallower
# The known pixels that a mean needs, round by round: many at first, as few would copy the rim's noise into the hole.
_FILL_QUORUMS = (12, 12, 9, 9, 9, 9, 9, 9, 1, 1, 1, 1, 1, 1)


def fill_holes(subdomain: Subdomain, d0: Array, spare: Array) -> None:
    """Collective: grow the image into its NaN holes by local means, which carry neither an edge nor the rim's noise.

    What lies too deep inside a hole to affect its rim gets the image's typical value, 0.
    """
    from scipy.ndimage import correlate1d

    def window_sums(values: Array) -> Array:
        ones = np.ones(2 * _FILL_REACH + 1)
        return np.asarray(correlate1d(correlate1d(values, ones, 0, mode="constant"), ones, 1, mode="constant"))

    read, write = subdomain.reader(d0), subdomain.reader(spare)
    holed: list[Box] = list(subdomain.block.tiles())
    for quorum in _FILL_QUORUMS:
        holed = [tile for tile in holed if np.isnan(read(tile)).any()]
        for tile in holed:
            around = tile.grown((_FILL_REACH, _FILL_REACH)) & subdomain.frame
            known = ~np.isnan(read(around))
            counts = window_sums(known.astype(d0.dtype))
            means = window_sums(np.where(known, read(around), 0)) / np.where(counts >= quorum, counts, np.nan)
            write(tile)[:] = np.where(known, read(around), means)[tile.within(around)]
        for tile in holed:
            read(tile)[:] = write(tile)
        subdomain.exchange([d0])
    for tile in subdomain.frame.tiles():
        np.nan_to_num(read(tile), copy=False)
