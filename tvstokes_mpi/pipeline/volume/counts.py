"""To even noise and back again without losing photons, as `pipeline/counts.py` does it for a plane."""

import numpy as np

from tvstokes_mpi.noise.model import Transform
from tvstokes_mpi.pipeline.counts import missed_shares
from tvstokes_mpi.pipeline.volume.steps import VolumeSteps
from tvstokes_mpi.workspace import Array

SPACING = 6  # voxels between nodes, each of which then stands for somewhat more than one of a plane


class Counts:
    """Creating one stabilises `steps.image`."""

    def __init__(self, steps: VolumeSteps, transform: Transform, lowest: float) -> None:
        self._transform = transform.in_units(steps.offset, steps.scale)
        self._floor = (lowest - steps.offset) / steps.scale
        self._hats = [
            _hats(start, size, steps.image.dtype) for start, size in zip(steps.origin, steps.shape, strict=True)
        ]
        self._light = self._node_sums(steps.image)
        self._threads = steps.workspace.threads
        self._threads.map(lambda each: np.copyto(each, self._transform.stabilise(each)), steps.image)

    def _node_sums(self, volume: Array) -> Array:
        z, y, x = self._hats
        return np.tensordot(z.T, np.array([y.T @ each @ x for each in volume]), 1)

    def restore(self, volume: Array) -> None:
        """Turn a stabilised volume into what it stands for."""
        self._threads.map(lambda each: np.maximum(self._transform.expectation(each), self._floor, out=each), volume)
        z, y, x = self._hats
        sizes = np.einsum("i,j,k", *(hats.sum(axis=0) for hats in self._hats))
        light = self._node_sums(volume)
        missed = np.array(missed_shares(self._light, light, sizes, self._floor, self._transform.quantum), volume.dtype)
        for each, shares in zip(volume, z, strict=True):
            factors, traces = y @ np.tensordot(shares[shares > 0], missed[:, shares > 0], (0, 1)) @ x.T
            each += factors * (each - self._floor) + traces
            np.maximum(each, self._floor, out=each)


def _hats(start: int, size: int, dtype: np.dtype[np.floating]) -> Array:
    """The weight of each node in each voxel. The nodes count from the whole volume's corner, so that no cut shows."""
    places = np.arange(start, start + size) / SPACING
    nodes = np.arange(start // SPACING, int(places[-1]) + 2)
    return np.maximum(1 - np.abs(places[:, None] - nodes), 0).astype(dtype)
