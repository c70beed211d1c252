"""Starting the primal-dual method from a rough solution on coarser grids.

Information travels one pixel per iteration, so flat regions converge slowest. The binned image poses the same problem
with a quarter of the pixels, or an eighth. Its dual `p` is a flux, and is interpolated to the finer grid as one. The
certificate does not depend on any of this.

The coarse planes lie in the memory of the fine `u` and `p`, which have nothing worth keeping yet.
"""

from typing import Protocol, Self

import numpy as np

from tvstokes_mpi.options.options import SWEEP
from tvstokes_mpi.parallel.geometry import chop
from tvstokes_mpi.solvers.schedule import Schedule
from tvstokes_mpi.workspace import Array, Planes, Workspace

MARGIN = -1  # the index of a row of zeros

ITERATIONS = (8, 24)  # on each coarser grid
_FIRST_COARSE_STEP = 0.3  # shorter than usual, as only the dual is wanted
_USUAL_TOLERANCE = 1e-3


class Iterates(Protocol):
    """The variables of the method on one grid. The methods are collective."""

    u: Planes
    p: Planes
    schedule: Schedule

    def advance(self, count: int) -> None:
        """Iterate."""

    def can_be_coarsened(self) -> bool:
        """Whether the grid is large enough."""

    def coarsened(self, workspace: Workspace, dual_workspace: Workspace) -> Self:
        """Zeros for the same problem on the next coarser grid."""

    def take_dual(self, coarse: Self) -> None:
        """Make `p` that of the coarser grid."""


def will_be_long(energy: float, energy_of_short_solves: float, tol: float) -> bool:
    """Whether a solve takes so many iterations that the coarse grids save more than they cost.

    The gap counts relative to the energy. So a solve is short if a pixel's `energy` at the start is high, as under a
    small weight, or if the tolerance is loose.
    """
    return bool(energy * max(tol / _USUAL_TOLERANCE, 1) ** (1 / 3) < energy_of_short_solves)


def start_from_coarser(fine: Iterates, workspace: Workspace, iterations: tuple[int, ...] = ITERATIONS) -> None:
    """Collective: `u` and `p` must hold zeros."""
    fine.schedule.forgets_primal = True
    if not iterations or not fine.can_be_coarsened():
        return
    with workspace.borrowing(fine.u) as within_u:
        with workspace.borrowing(fine.p) as within_p:
            coarse = fine.coarsened(within_p, within_u)
            start_from_coarser(coarse, workspace, iterations[1:])
            coarse.schedule.expect_long_solve(_FIRST_COARSE_STEP)
            for sweep in chop(range(iterations[0]), SWEEP):
                coarse.advance(len(sweep))
        fine.take_dual(coarse)


def pairs(coarse: range, length: int) -> Array:
    """The two fine indices of each of these coarse ones, on a fine axis of that length."""
    return np.minimum(2 * np.array(coarse)[:, None] + (0, 1), length - 1)


def parents(fine: range, length: int, is_flux: bool) -> Array:
    """The two coarse indices whose mean each of these fine ones gets.

    A flux along the axis lies between pixels, so every other value is halfway between two coarse ones. Nothing flows
    in before the first pixel, or out after the last.
    """
    indices = np.array(fine)
    if not is_flux:
        return np.stack([indices // 2, indices // 2], axis=1)
    found = np.stack([indices // 2, (indices - 1) // 2], axis=1)
    found[indices == length - 1] = MARGIN
    return found
