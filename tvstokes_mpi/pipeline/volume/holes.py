"""Growing a volume into its missing voxels, as `pipeline/holes.py` does for a plane."""

import numpy as np

from tvstokes_mpi.workspace import Array

_REACH = 2  # within a slice; it is 1 between slices
_QUORUMS = (24, 24, 12, 12, 1, 1)  # the known voxels that a mean needs, round by round


def fill_holes(volume: Array) -> None:
    """Fill the NaN by local means. What lies too deep inside a hole to affect its rim gets the typical value, 0."""
    from scipy.ndimage import correlate1d

    def window_sums(values: Array) -> Array:
        ones = np.ones(2 * _REACH + 1)
        return np.asarray(correlate1d(correlate1d(values, ones, 0, mode="constant"), ones, 1, mode="constant"))

    holed = list(range(len(volume)))
    for quorum in _QUORUMS:
        holed = [z for z in holed if np.isnan(volume[z]).any()]
        earlier: dict[int, Array] = {}  # the last slice, as it was before this round
        for z in holed:
            near = np.array([earlier.get(n, volume[n]) for n in range(max(z - 1, 0), min(z + 2, len(volume)))])
            known = ~np.isnan(near)
            earlier = {z: volume[z].copy()}
            if known.any():
                counts = window_sums(known.sum(axis=0, dtype=volume.dtype))
                means = window_sums(np.where(known, near, 0).sum(axis=0)) / np.where(counts >= quorum, counts, np.nan)
                np.copyto(volume[z], means, where=np.isnan(volume[z]))
    for z in holed:
        np.nan_to_num(volume[z], copy=False)
