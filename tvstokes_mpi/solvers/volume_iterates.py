"""The variables of the primal-dual method on a volume, and the sweeps that improve them."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from tvstokes_mpi.kernels.transfers import bin_pixels, enlarge
from tvstokes_mpi.kernels.volume.sweeps import sweep
from tvstokes_mpi.options.options import SWEEP
from tvstokes_mpi.parallel.geometry import split
from tvstokes_mpi.solvers.coarse import MARGIN, pairs, parents
from tvstokes_mpi.solvers.schedule import Schedule
from tvstokes_mpi.workspace import RING, Array, Workspace

_BAND_BYTES = 48 << 10  # of each array in a band of rows, so that all that a sweep has in hand fits the cache
_SHORTEST = 4  # axis that is coarsened
_Z, _Y, _X = range(3)


@dataclass(frozen=True)
class VolumeProblem:
    """Step 1 is for a field, with `F = scale * grad data`. Step 2 has `F = scale * data`."""

    data: Array  # the slices, one below another
    height: int  # of a slice
    weights: Array  # of the differences along z, y and x
    scale: float
    is_field: bool

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.data) // self.height, self.height, self.data.shape[1]

    @property
    def components(self) -> int:
        return 3 if self.is_field else 1

    @property
    def field(self) -> bool | None:
        """The kernels' argument `field`. Numba compiles a separate version for None."""
        return self.is_field or None


class VolumeIterates:
    """The variables on one grid.

    `u` and `p` start as zeros. `p` has the planes for z, y and x of each component in turn.
    """

    def __init__(self, problem: VolumeProblem, workspace: Workspace, dual_workspace: Workspace) -> None:
        depth, height, width = problem.shape
        self.u = workspace.planes(problem.data.shape, problem.components)
        self.p = dual_workspace.planes(problem.data.shape, 3 * problem.components)
        self.schedule = Schedule(4 * float(problem.weights @ problem.weights))
        self._problem = problem
        self._threads = workspace.threads
        self._bar = workspace.planes((depth * min(height, RING), width), problem.components)

    def advance(self, count: int) -> None:
        problem = self._problem
        steps = self.schedule.next_steps(count, problem.data.dtype)
        given = self.u, self.p, problem.data, self._bar, problem.height, problem.weights, problem.scale, problem.field
        bands = self._bands(problem.height + count)

        def sweep_band(n: int, fronts: tuple[int, int]) -> None:
            sweep(*given, steps, (bands[n].start, bands[n].stop), fronts)

        # A band that stays more than `count` slices behind the one above shares no slice with it.
        self._threads.pipeline(sweep_band, len(bands), length=problem.shape[0] + count, lag=count + 1)

    def _bands(self, rows: int) -> tuple[range, ...]:
        """Cut the rows into bands, the same number for each thread."""
        tallest = min(max(_BAND_BYTES // self._problem.data.strides[0], SWEEP), RING - SWEEP - 1)
        count = math.ceil(rows / tallest / self._threads.count) * self._threads.count
        return split(rows, min(count, math.ceil(rows / SWEEP)))

    def can_be_coarsened(self) -> bool:
        return min(self._problem.shape[1:]) >= _SHORTEST

    def _coarsens_depth(self) -> bool:
        """Slices that are far apart are coarse enough already."""
        weights = self._problem.weights
        return self._problem.shape[0] >= _SHORTEST and bool(weights[_Z] > weights.max() / 2)

    def coarsened(self, workspace: Workspace, dual_workspace: Workspace) -> Self:
        fine = self._problem
        depth, height, width = fine.shape
        weights = fine.weights / 2
        if self._coarsens_depth():
            slices = pairs(range((depth + 1) // 2), depth)
        else:
            slices = np.arange(depth)[:, None]
            weights[_Z] = fine.weights[_Z]
        rows = pairs(range((height + 1) // 2), height)
        sources = (slices[:, None, :, None] * height + rows[None, :, None, :]).reshape(len(slices) * len(rows), -1)
        data = workspace.plane((len(sources), (width + 1) // 2))
        self._threads.by_rows(bin_pixels, data.shape, data, fine.data, sources, 1 / (2 * sources.shape[1]))
        problem = VolumeProblem(data, len(rows), weights, fine.scale, fine.is_field)
        return type(self)(problem, workspace, dual_workspace)

    def take_dual(self, coarse: Self) -> None:
        width = self._problem.shape[_X]
        for axis in (_Z, _Y, _X):
            sources = self._parent_rows(axis, coarse._problem.height)
            if axis == _X:
                columns, stop = (0, -1), width - 1
            else:
                columns, stop = (0, 0), width
            for plane, coarse_plane in zip(self.p[axis::3], coarse.p[axis::3], strict=True):
                self._threads.by_rows(enlarge, plane.shape, plane, coarse_plane, sources, columns, stop)

    def _parent_rows(self, axis: int, coarse_height: int) -> Array:
        """Return for each row of all slices the two coarse rows whose mean a flux along that axis gets."""
        depth, height, _ = self._problem.shape
        if self._coarsens_depth():
            slices = parents(range(depth), depth, is_flux=axis == _Z)
        else:
            slices = np.arange(depth)[:, None].repeat(2, axis=1)
        rows = parents(range(height), height, is_flux=axis == _Y)
        is_outside = (slices[:, None] == MARGIN) | (rows[None] == MARGIN)
        return np.where(is_outside, MARGIN, slices[:, None] * coarse_height + rows[None]).reshape(-1, 2)
