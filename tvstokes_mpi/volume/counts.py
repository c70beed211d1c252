"""To even noise and back again without losing photons, as `plane/counts.py` does it for a plane."""

import numpy as np

from tvstokes_mpi.noise.photons import Photons
from tvstokes_mpi.plane.counts import TRACE
from tvstokes_mpi.volume.steps import VolumeSteps
from tvstokes_mpi.workspace import Array

SPACING = 6  # voxels between nodes, each of which then stands for somewhat more than one of a plane


class Counts:
    """Creating one stabilises `steps.image`."""

    def __init__(self, steps: VolumeSteps, photons: Photons, lowest: float) -> None:
        self._photons, self._floor = photons.in_units(steps.offset, steps.scale), (lowest - steps.offset) / steps.scale
        self._hats = [
            _hats(start, size, steps.image.dtype) for start, size in zip(steps.origin, steps.shape, strict=True)
        ]
        self._light = self._node_sums(steps.image)
        self._threads = steps.workspace.threads
        self._threads.map(lambda each: np.copyto(each, self._photons.stabilise(each)), steps.image)

    def _node_sums(self, volume: Array) -> Array:
        z, y, x = self._hats
        return np.tensordot(z.T, np.array([y.T @ each @ x for each in volume]), 1)

    def restore(self, volume: Array) -> None:
        """Turn a stabilised volume into what it stands for."""
        self._threads.map(lambda each: np.maximum(self._photons.expectation(each), self._floor, out=each), volume)
        (z, y, x), light, trace = self._hats, self._node_sums(volume), TRACE * self._photons.gain
        # Each voxel gets a share of what its nodes miss, by its height above `base`.
        base, sizes = self._floor - trace, np.einsum("i,j,k", *(hats.sum(axis=0) for hats in self._hats))
        heights = np.maximum(light - base * sizes, trace * sizes)
        missed = np.divide(self._light - light, heights, out=heights, where=sizes > 0)
        for each, shares in zip(volume, z, strict=True):
            each += y @ np.tensordot(shares[shares > 0], missed[shares > 0], 1) @ x.T * (each - base)
            np.maximum(each, self._floor, out=each)


def _hats(start: int, size: int, dtype: np.dtype[np.floating]) -> Array:
    """The weight of each node in each voxel. The nodes count from the whole volume's corner, so that no cut shows."""
    places = np.arange(start, start + size) / SPACING
    nodes = np.arange(start // SPACING, int(places[-1]) + 2)
    return np.maximum(1 - np.abs(places[:, None] - nodes), 0).astype(dtype)
