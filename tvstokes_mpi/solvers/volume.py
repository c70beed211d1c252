"""The primal-dual method for both steps on a volume, on one rank.

Step 1 minimises `sum |Grad u| + |u - F|^2 / 2` over gradient fields, with `u = n / delta` and `F = grad d0 / delta`.
A field is a gradient exactly when its `Grad` is symmetric, so the dual's antisymmetric part is the constraint's
multiplier, and an iteration needs no projection. Step 2 is as in two dimensions.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from tvstokes_mpi.kernels.volume.passes import add_div, add_grad, gap_sums
from tvstokes_mpi.options.options import SWEEP
from tvstokes_mpi.poisson.volume import invert_laplacian
from tvstokes_mpi.solvers import coarse
from tvstokes_mpi.solvers.problems import Measure, measured
from tvstokes_mpi.solvers.volume_iterates import VolumeIterates, VolumeProblem
from tvstokes_mpi.workspace import Workspace

R = TypeVar("R")

_SAMPLED_VOXELS = 1 << 18  # at least, from which a gap is estimated
_LEAST_SIDE, _LEAST_VOXELS = 16, 1 << 15  # of the slices and of the volume, for a coarse start
_ENERGY_OF_SHORT_SOLVES = 3.9  # see `coarse.will_be_long`


class VolumeSolver:
    """Solves one step. `weight` is delta or 1 / alpha, for the energy's unit."""

    stride = SWEEP
    shortest = 2

    def __init__(self, problem: VolumeProblem, weight: float, workspace: Workspace) -> None:
        self._problem = problem
        self._weight = weight
        self._workspace = workspace
        self._iterates = VolumeIterates(problem, workspace, workspace)
        self.u, self.p = self._iterates.u, self._iterates.p
        data, scale = problem.data, problem.scale
        if problem.is_field:
            self._potential = workspace.plane(data.shape)
            self._pass(add_grad, self.u, data, problem.height, problem.weights, scale, 0.0)
        else:
            self._pass(lambda rows: np.multiply(data[slice(*rows)], scale, out=self.u[0][slice(*rows)]))

    def start(self, tol: float) -> None:
        """Start from coarser grids before the first iteration, if that is worth it for this tolerance."""
        problem = self._problem
        if min(problem.shape[1:]) < _LEAST_SIDE or problem.data.size < _LEAST_VOXELS:
            return
        energy = self._measure(is_rough=True).energy / self._weight / problem.data.size
        if coarse.will_be_long(energy, _ENERGY_OF_SHORT_SOLVES, tol):
            self._iterates.schedule.expect_long_solve()
            self._workspace.clear(self.u)
            coarse.start_from_coarser(self._iterates, self._workspace)

    def advance(self, count: int) -> None:
        self._iterates.advance(count)

    def _pass(self, kernel: Callable[..., R], *arguments: object) -> list[R]:
        return self._workspace.threads.by_rows(kernel, self._problem.data.shape, *arguments)

    def _measure(self, is_rough: bool = False) -> Measure:
        """A rough one is from a sample of the slices, and bounds nothing."""
        problem = self._problem
        depth, height, _ = problem.shape
        stride = 1
        if is_rough:
            stride = min(problem.data.size // _SAMPLED_VOXELS, depth // 8, 7) | 1
        slices = range(stride // 2, depth, stride)
        given = self.u, self.p, problem.data, height, problem.weights, problem.scale, problem.field
        parts = self._workspace.threads.map(lambda z: gap_sums(*given, (z * height, (z + 1) * height)), slices)
        gap, variation, misfit, dual = (np.add.reduce(parts) * (depth / len(slices))).tolist()
        return measured(gap, variation, misfit, dual, self._weight, problem.data.dtype)

    def estimate(self) -> float | None:
        if not self._problem.is_field:
            return None
        return self._measure(is_rough=True).gap

    def certify(self) -> Measure:
        """The projection is of `u - F`, which is no larger than the noise, so that edges cost no digits."""
        problem = self._problem
        if problem.is_field:
            u, data, potential, given = self.u, problem.data, self._potential, (problem.height, problem.weights)
            self._pass(add_grad, u, data, *given, -problem.scale, 1.0)
            self._pass(add_div, potential, data, 0.0, u, *given, 1.0)
            invert_laplacian(potential.reshape(problem.shape), problem.weights, self._workspace.threads)
            self._pass(add_grad, u, potential, *given, 1.0, 0.0)
            self._pass(add_grad, u, data, *given, problem.scale, 1.0)
        return self._measure()
