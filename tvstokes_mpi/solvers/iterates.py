"""The variables of the primal-dual method on one rank's subdomain of a plane, and the sweeps that improve them."""

from typing import Self

from tvstokes_mpi.options.options import SWEEP
from tvstokes_mpi.solvers.problems import Problem
from tvstokes_mpi.solvers.schedule import SHORT, Schedule, StepRule
from tvstokes_mpi.solvers.strips import Strips
from tvstokes_mpi.solvers.transfers import bin_plane, enlarge_dual
from tvstokes_mpi.workspace import Planes, Workspace

_NORM = 8  # bounds the squared norms of Grad and div
_PRESSURE_SHARE = 0.25  # of the dual step size
_THINNEST = 4  # block that can be coarsened, as a halo of two needs a block of two


def schedule_for(has_pressure: bool, step_rule: StepRule = SHORT) -> Schedule:
    """The step sizes for a plane."""
    return Schedule(_NORM, _PRESSURE_SHARE if has_pressure else 0.0, step_rule)


class PlaneIterates:
    """The pressure `lam` carries the constraint, so an iteration is a local stencil and needs no projection.

    A halo k + 1 deep lasts k iterations. The methods are collective.
    """

    def __init__(self, problem: Problem, u: Planes, p: Planes, workspace: Workspace) -> None:
        self.u = u
        self.p = p
        self.lam = None
        self.schedule = schedule_for(problem.pressure is not None, problem.step_rule)
        state = u + p
        if problem.pressure is not None:
            self.lam = workspace.plane(problem.data.shape)
            state += (self.lam,)
        self._problem = problem
        self._strips = Strips(problem, state, workspace)
        depths = [depth for depth in problem.subdomain.halo if depth]
        self._range = min(depths) - 1 if depths else SWEEP  # iterations that a fresh halo lasts
        self._left = self._range  # every rank has made the start in its own halo

    def advance(self, count: int) -> None:
        steps = self.schedule.next_steps(count, self._problem.data.dtype)
        for first in range(0, count, self._range):
            batch = steps[first : first + self._range]
            is_stale = self._left < len(batch)
            if is_stale:
                self._left = self._range
            self._strips.sweep(batch, is_stale)
            self._left -= len(batch)

    def mark_halo_stale(self) -> None:
        """Note that the halo must be exchanged, after the planes were changed by anything but a sweep."""
        self._left = 0

    def can_be_coarsened(self) -> bool:
        return all(len(span) >= _THINNEST for spans in self._problem.subdomain.partition for span in spans)

    def coarsened(self, workspace: Workspace, dual_workspace: Workspace) -> Self:
        problem = self._problem.coarsened(workspace)
        u = workspace.planes(problem.data.shape, len(self.u))
        p = dual_workspace.planes(problem.data.shape, len(self.p))
        coarse = type(self)(problem, u, p, workspace)
        if coarse.lam is not None and self.lam is not None:
            bin_plane(coarse.lam, problem.subdomain, self.lam, self._problem.subdomain, problem.threads)
        return coarse

    def take_dual(self, coarse: Self) -> None:
        """The pressure is not carried back, as it finds its place sooner without."""
        enlarge_dual(self.p, self._problem.subdomain, coarse.p, coarse._problem.subdomain, self._problem.threads)
        self.mark_halo_stale()
