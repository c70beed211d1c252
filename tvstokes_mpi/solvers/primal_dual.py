"""The default method: Chambolle and Pock's accelerated scheme, over-relaxed, with a multiplier for `div u = 0`."""

from functools import lru_cache

import numpy as np

from tvstokes_mpi.kernels.stencils import add_grad
from tvstokes_mpi.options import GRADIENT, SWEEP, Options
from tvstokes_mpi.parallel.subdomain import Part
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.solvers.problems import GradientFieldSmoothing, Measure, Problem
from tvstokes_mpi.solvers.strips import Strips
from tvstokes_mpi.workspace import Array, Workspace

FIRST_STEP = 1.5  # of the primal variable
_GRADIENT_HASTE = 0.8  # for a field of gradients in a plane: 7% fewer iterations than 1
_RHO = 1.8  # over-relaxation: 1.6 times fewer iterations than 1, and little worse than the best in every case tried
_PRESSURE_SHARE = 0.25  # of the dual step size


@lru_cache(maxsize=256)
def schedule(t: float, count: int, norm: float, pressure_share: float, haste: float = 1.0) -> tuple[Array, float]:
    """The `steps` of a sweep that starts at the primal step size `t`, and the size after it.

    `haste` is the share of the strong convexity by which the step shrinks.
    """
    steps = []
    for rho in [_RHO] * (count - 1) + [1.0]:
        pull, theta = t / (1 + t), (1 + haste * rho * t) ** -0.5
        t *= theta
        s = 1 / (norm * t)
        steps.append((rho * pull, (1 + theta) * pull, s * (1 - pressure_share), rho * s * pressure_share, rho))
    return np.array(steps), t


class PrimalDual(Solver):
    """The pressure `lam` carries the constraint, so an iteration is a local stencil and needs no projection.

    A halo k + 1 deep lasts k iterations. The last iteration of each `advance` is not over-relaxed, which
    puts `p` back into its disc, as the gap requires.
    """

    stride = SWEEP

    def __init__(self, problem: Problem, options: Options, workspace: Workspace) -> None:
        super().__init__(problem, options, workspace)
        self._lam = lam = None if problem.pressure is None else workspace.plane(problem.data.shape)
        if lam is not None and (pressure := problem.pressure) is not None:
            problem.by_rows(lambda rows: np.copyto(lam[slice(*rows)], pressure[slice(*rows)]))
        self._strips = Strips(problem, (*self.u, *self.p, *([] if lam is None else [lam])), workspace)
        # With a tangent field, short sweeps fail nearly as many certificates as they save iterations.
        self.shortest = SWEEP // 2 if options.variant == GRADIENT else SWEEP
        self.numbers["t"] = FIRST_STEP
        depths = [depth for depth in self.subdomain.halo if depth]
        self._range = min(depths) - 1 if depths else SWEEP  # iterations that a fresh halo lasts
        self._left = self._range  # every rank has made the start in its own halo

    def advance(self, count: int) -> None:
        # 8 bounds the squared norms of Grad and div.
        share = 0 if self._lam is None else _PRESSURE_SHARE
        haste = _GRADIENT_HASTE if isinstance(self.problem, GradientFieldSmoothing) else 1
        steps, self.numbers["t"] = schedule(self.numbers["t"], count, 8, share, haste)
        steps = steps.astype(self.problem.data.dtype)
        for first in range(0, count, self._range):
            batch = steps[first : first + self._range]
            stale = self._left < len(batch)
            self._strips.sweep(batch, stale)
            self._left = (self._range if stale else self._left) - len(batch)

    def estimate(self) -> float | None:
        return self.problem.measure(self.u, self.p, self._lam, True).gap if self.problem.is_constrained else None

    def certify(self) -> Measure:
        if self.problem.is_constrained:
            self.problem.project(self.u)
            self._left = 0
        return self.problem.measure(self.u, self.p, self._lam)

    def observe(self) -> Measure:
        measure = self.certify()
        if self._lam is not None:
            self.problem.by_rows(add_grad, *self.u, self.problem.pressure, -1.0)
        return measure

    def state(self) -> dict[str, Part]:
        pressure = {} if self._lam is None else {"lam": self.subdomain.part(self._lam)}
        return super().state() | self._parts("u", self.u) | pressure

    def restored(self) -> None:
        self._left = 0
