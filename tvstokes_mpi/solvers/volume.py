"""The primal-dual method for both steps on a volume, on one rank.

Step 1 minimises `sum |Grad u| + |u - F|^2 / 2` over gradient fields, with `u = n / delta` and `F = grad d0 / delta`.
A field is a gradient exactly when its `Grad` is symmetric, so the dual's antisymmetric part is the constraint's
multiplier, and an iteration needs no projection. Step 2 is as in two dimensions.
"""

import math
from typing import Any

import numpy as np

from tvstokes_mpi.kernels.volume.passes import add_div, add_grad, gap_sums
from tvstokes_mpi.kernels.volume.sweeps import sweep
from tvstokes_mpi.options import SWEEP
from tvstokes_mpi.parallel.geometry import split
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
        self._threads = workspace.threads
        self._field, self._t, count = field or None, FIRST_STEP, 3 if field else 1
        self.u, self.p = workspace.planes(data.shape, count), workspace.planes(data.shape, 3 * count)
        self._bar = workspace.planes((len(data) // height * min(height, RING), data.shape[1]), count)
        if field:
            self._potential = workspace.plane(data.shape)
            self._pass(add_grad, self.u, data, height, weights, scale, 0.0)
        else:
            self._pass(lambda rows: np.multiply(data[slice(*rows)], scale, out=self.u[0][slice(*rows)]))

    def advance(self, count: int) -> None:
        steps, self._t = schedule(self._t, count, 4 * float(self._weights @ self._weights), 0.0)
        given = self.u, self.p, self._data, self._bar, self._height, self._weights, self._scale, self._field
        steps, rows, threads = steps.astype(self._data.dtype), self._height + count, self._threads
        most = min(max(_BAND_BYTES // self._data.strides[0], SWEEP), RING - SWEEP - 1)
        bands = split(rows, min(math.ceil(rows / most / threads.count) * threads.count, math.ceil(rows / SWEEP)))
        # A band that stays more than `count` slices behind the one above shares no slice with it.
        threads.pipeline(
            lambda n, fronts: sweep(*given, steps, (bands[n].start, bands[n].stop), fronts),
            len(bands),
            len(self._data) // self._height + count,
            count + 1,
        )

    def _pass(self, kernel: Any, *arguments: Any) -> list[Any]:
        return self._threads.by_rows(kernel, self._data.shape, *arguments)

    def _measure(self) -> Measure:
        parts = self._pass(gap_sums, self.u, self.p, self._data, self._height, self._weights, self._scale, self._field)
        gap, variation, misfit, dual = np.add.reduce(parts).tolist()
        return measured(gap, variation, misfit, dual, self._weight, self._data.dtype)

    def estimate(self) -> float | None:
        return self._measure().gap if self._field else None

    def certify(self) -> Measure:
        """The projection is of `u - F`, which is no larger than the noise, so that edges cost no digits."""
        if self._field:
            u, data, potential, given = self.u, self._data, self._potential, (self._height, self._weights)
            self._pass(add_grad, u, data, *given, -self._scale, 1.0)
            self._pass(add_div, potential, data, 0.0, u, *given, 1.0)
            invert_laplacian(potential.reshape(-1, self._height, data.shape[1]), self._weights, self._threads)
            self._pass(add_grad, u, potential, *given, 1.0, 0.0)
            self._pass(add_grad, u, data, *given, self._scale, 1.0)
        return self._measure()
