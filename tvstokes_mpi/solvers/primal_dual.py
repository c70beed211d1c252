"""The default method: Chambolle and Pock's accelerated scheme, over-relaxed, with a multiplier for `div u = 0`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tvstokes_mpi.kernels.stencils import add_grad
from tvstokes_mpi.options.options import GRADIENT, SWEEP, Options
from tvstokes_mpi.parallel.domain import Part
from tvstokes_mpi.solvers import coarse
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.solvers.iterates import PlaneIterates
from tvstokes_mpi.solvers.problems import Measure, Problem
from tvstokes_mpi.solvers.schedule import SHORTEST_SWEEP, is_rough_tangent_field
from tvstokes_mpi.workspace import Shape, Workspace

_LEAST_SIDE, _LEAST_PIXELS = 64, 1 << 15  # for a coarse start; in less, its Python costs more than it saves


def has_room_for_coarse_start(shape: Shape) -> bool:
    """Return whether an image is large enough for that to pay."""
    return min(shape) >= _LEAST_SIDE and math.prod(shape) >= _LEAST_PIXELS


class PrimalDual(Solver):
    """The default solver. Its iterations are local, and only the certificate needs a projection."""

    stride = SWEEP

    def __init__(self, problem: Problem, options: Options, workspace: Workspace) -> None:
        super().__init__(problem, options, workspace)
        self._workspace = workspace
        self._iterates = PlaneIterates(problem, self.u, self.p, workspace)
        self._lam = self._iterates.lam
        self._take_pressure()
        if is_rough_tangent_field(options.tolerance, self._lam):
            self.shortest = SHORTEST_SWEEP
        elif options.variant == GRADIENT:
            self.shortest = SWEEP // 2
        else:  # with a tangent field, short sweeps fail nearly as many certificates as they save iterations
            self.shortest = SWEEP
        self.numbers = self._iterates.schedule.numbers()

    def start(self, tol: float) -> None:
        if is_rough_tangent_field(tol, self._lam):
            self._iterates.schedule.expect_long_solve()
        if not has_room_for_coarse_start(self.subdomain.shape):
            return
        energy = self.problem.energy_per_pixel(self.u, self.p, self._lam)
        if coarse.will_be_long(energy, self.problem.energy_of_short_solves, tol):
            self._iterates.schedule.expect_long_solve()
            self._workspace.clear(self.u)
            coarse.start_from_coarser(self._iterates, self._workspace)

    def advance(self, count: int) -> None:
        self._iterates.advance(count)
        self.numbers = self._iterates.schedule.numbers()

    def estimate(self) -> float | None:
        if not self.problem.is_constrained:
            return None
        return self.problem.measure(self.u, self.p, self._lam, is_rough=True).gap

    def certify(self) -> Measure:
        if self.problem.is_constrained:
            self.problem.project(self.u)
            self._iterates.mark_halo_stale()
        return self.problem.measure(self.u, self.p, self._lam)

    @contextmanager
    def certified(self) -> Iterator[Measure]:
        yield self.certify()
        if self._lam is not None:
            self.problem.by_rows(add_grad, *self.u, self.problem.pressure, -1.0)

    def start_from_dual(self) -> None:
        super().start_from_dual()
        self._take_pressure()
        self._iterates.mark_halo_stale()

    def _take_pressure(self) -> None:
        """Start the multiplier from the pressure of the last projection."""
        lam, pressure = self._lam, self.problem.pressure
        if lam is not None and pressure is not None:
            self.problem.by_rows(lambda rows: np.copyto(lam[slice(*rows)], pressure[slice(*rows)]))

    def state(self) -> dict[str, Part]:
        planes = super().state() | self._parts("u", self.u)
        if self._lam is not None:
            planes["lam"] = self.subdomain.part(self._lam)
        return planes

    def restored(self) -> None:
        self._iterates.schedule.restore(self.numbers)
        self._iterates.mark_halo_stale()
