"""The primal-dual method for both steps on a volume, on one rank.

Step 1 minimises `sum |Grad u| + |u - F|^2 / 2` over gradient fields, with `u = n / delta` and `F = grad d0 / delta`.
A field is a gradient exactly when its `Grad` is symmetric, so the dual's antisymmetric part is the constraint's
multiplier, and an iteration needs no projection. Step 2 is as in two dimensions.
"""

import numpy as np

from tvstokes_mpi.kernels.volume.passes import add_div, add_grad, gap_sums
from tvstokes_mpi.kernels.volume.sweeps import sweep
from tvstokes_mpi.options import SWEEP
from tvstokes_mpi.poisson.volume import invert_laplacian
from tvstokes_mpi.solvers.primal_dual import FIRST_STEP, schedule
from tvstokes_mpi.solvers.problems import Measure, measured
from tvstokes_mpi.workspace import RING, Array, Workspace

_BAND_BYTES = 48 << 10  # of each array in a band of rows, so that all that a sweep has in hand fits the cache


class VolumeSolver:
    """Step 1 if it is for a `field`. `data` has the slices one below another. `weight` is delta or 1 / alpha."""

    stride, shortest = SWEEP, 2

    def __init__(
        self, data: Array, height: int, weights: Array, scale: float, weight: float, field: bool, workspace: Workspace
    ) -> None:
        self._data, self._height, self._weights, self._scale, self._weight = data, height, weights, scale, weight
        self._field, self._t, count = field or None, FIRST_STEP, 3 if field else 1
        self.u, self.p = workspace.planes(data.shape, count), workspace.planes(data.shape, 3 * count)
        self._bar = workspace.planes((len(data) // height * min(height, RING), data.shape[1]), count)
        if field:
            self._potential = workspace.plane(data.shape)
            add_grad(self.u, data, height, weights, scale, 0.0)
        else:
            np.multiply(data, scale, out=self.u[0])

    def advance(self, count: int) -> None:
        steps, self._t = schedule(self._t, count, 4 * float(self._weights @ self._weights), 0.0)
        band = min(max(_BAND_BYTES // self._data.strides[0], SWEEP), RING - SWEEP - 1)
        given = self._height, self._weights, self._scale, self._field
        sweep(self.u, self.p, self._data, self._bar, *given, steps.astype(self._data.dtype), band)

    def _measure(self) -> Measure:
        gap, variation, misfit, dual = gap_sums(
            self.u, self.p, self._data, self._height, self._weights, self._scale, self._field
        )
        return measured(gap, variation, misfit, dual, self._weight, self._data.dtype)

    def estimate(self) -> float | None:
        return self._measure().gap if self._field else None

    def certify(self) -> Measure:
        """The projection is of `u - F`, which is no larger than the noise, so that edges cost no digits."""
        if self._field:
            u, data, potential, given = self.u, self._data, self._potential, (self._height, self._weights)
            add_grad(u, data, *given, -self._scale, 1.0)
            add_div(potential, data, 0.0, u, *given, 1.0)
            invert_laplacian(potential.reshape(-1, self._height, data.shape[1]), self._weights)
            add_grad(u, potential, *given, 1.0, 0.0)
            add_grad(u, data, *given, self._scale, 1.0)
        return self._measure()
