"""The default method for a deck: several small planes in one array, which share the Python around the kernels.

Each plane has its own `F`, step sizes and certificate, and goes through the same arithmetic as in `PrimalDual`.
"""

from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.kernels.decks import gap_sums_of_deck, sweep_deck
from tvstokes_mpi.kernels.stencils import add_grad, subtract_div, tangent_field
from tvstokes_mpi.kernels.sweeps import RHO
from tvstokes_mpi.options.options import SWEEP
from tvstokes_mpi.poisson.dense import solve_dense
from tvstokes_mpi.solvers.iterates import schedule_for
from tvstokes_mpi.solvers.problems import Measure, measured
from tvstokes_mpi.solvers.schedule import SHORTEST_SWEEP, is_rough_tangent_field
from tvstokes_mpi.workspace import RING, Array, Workspace


@dataclass(frozen=True)
class Coefficients:
    """The numbers of one plane's `Problem`."""

    scale: float
    weight: float
    shift: float = 0.0


class DeckSolver:
    """Step 1 if it `is_field`, or else step 2. The deck `data` may have more planes than there are `coefficients`."""

    stride = shortest = SWEEP

    def __init__(self, data: Array, coefficients: list[Coefficients], is_field: bool, workspace: Workspace) -> None:
        room, height, width = data.shape
        self.count = count = len(coefficients)

        def new_deck() -> Array:
            return workspace.deck(room, (height, width))[:count]

        components = 2 if is_field else 1
        self.u = tuple(new_deck() for _ in range(components))
        self._p = tuple(new_deck() for _ in range(2 * components))
        self._lam = new_deck() if is_field else None
        self._bar = workspace.planes((min(RING, height), width), components)
        self._data = data[:count]
        self._rows = 0, height
        self._scales = np.array([each.scale for each in coefficients])
        self._shifts = np.array([each.shift for each in coefficients])
        self._weights = [each.weight for each in coefficients]
        self._schedules = [schedule_for(is_field) for _ in coefficients]
        self._lost = [0.0] * count  # |F - P F|^2
        if self._lam is None:
            np.multiply(self._data, self._scales.astype(data.dtype)[:, None, None], out=self.u[0])
        else:
            self._pressure = new_deck()
            self._start_fields(self._lam)

    def _start_fields(self, lam: Array) -> None:
        """`u = P F`. The divergence of `F` is zero but for what crosses the border."""
        x, y = self.u
        for k in range(self.count):
            tangent_field(x[k], y[k], self._data[k], self._scales[k], self._rows)
        lam[:, :, 0] -= x[:, :, 0]
        lam[:, :, -1] += x[:, :, -1]
        lam[:, 0] -= y[:, 0]
        lam[:, -1] += y[:, -1]
        sources = lam.copy()
        solve_dense(lam)
        for k in range(self.count):
            add_grad(x[k], y[k], lam[k], 1.0, self._rows)
        self._lost = (-np.einsum("kij,kij->k", sources, lam, dtype=np.float64)).tolist()

    def start(self, tol: float) -> None:
        """Suit the steps to the tolerance, as `PrimalDual` does."""
        if is_rough_tangent_field(tol, self._lam):
            self.shortest = SHORTEST_SWEEP
            for schedule in self._schedules:
                schedule.expect_long_solve()

    def advance(self, counts: list[int]) -> None:
        """Iterate each plane so many times."""
        dtype = self._data.dtype
        steps = np.empty((self.count, SWEEP, RHO + 1), dtype)
        for k, count in enumerate(counts):
            if count:
                steps[k, :count] = self._schedules[k].next_steps(count, dtype)
        sweep_deck(self.u, self._p, self._lam, self._data, self._bar, self._scales, steps, np.array(counts))

    def estimate(self, planes: list[int]) -> list[float | None]:
        """Estimate the gap of each of these planes, as `Solver.estimate` does."""
        if self._lam is None:
            return [None] * len(planes)
        return [measure.gap for measure in self._measure(planes)]

    def certify(self, planes: list[int]) -> list[Measure]:
        """Certify the gap of each of these planes, as `Solver.certify` does."""
        if self._lam is not None:
            self._project(planes)
        return self._measure(planes)

    def _project(self, planes: list[int]) -> None:
        x, y = self.u
        pressures = self._pressure[: len(planes)]
        for k, pressure in zip(planes, pressures, strict=True):
            subtract_div(pressure, x[k], y[k], False, self._rows)
        solve_dense(pressures)
        for k, pressure in zip(planes, pressures, strict=True):
            add_grad(x[k], y[k], pressure, 1.0, self._rows)

    def _measure(self, planes: list[int]) -> list[Measure]:
        sums = np.empty((len(planes), 4))
        numbers = np.array(planes, np.intp)
        gap_sums_of_deck(self.u, self._p, self._lam, self._data, self._scales, self._shifts, numbers, sums)
        measures = []
        for k, (gap, variation, misfit, dual) in zip(planes, sums.tolist(), strict=True):
            misfit = max(misfit - self._lost[k], 0)
            measures.append(measured(gap, variation, misfit, dual, self._weights[k], self._data.dtype))
        return measures
