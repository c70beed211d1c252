"""The orthogonal projection `P = I - grad pinv(div grad) div` onto divergence-free fields."""

from typing import Protocol

from tvstokes_mpi.kernels.stencils import add_grad, subtract_div
from tvstokes_mpi.threads import ALONE, Threads
from tvstokes_mpi.workspace import Array, Planes


class Poisson(Protocol):
    """Solves in place."""

    plane: Array

    def solve(self) -> None: ...


def project(field: Planes, poisson: Poisson, threads: Threads = ALONE) -> None:
    """Collective if `poisson` is: apply `P` to `field`, and leave in `poisson.plane` what it added the gradient of.

    The field must be right one pixel into the halo. The result is wrong in the halo's last row and column.
    """
    threads.by_rows(subtract_div, poisson.plane.shape, poisson.plane, field[0], field[1], False)
    poisson.solve()
    threads.by_rows(add_grad, poisson.plane.shape, field[0], field[1], poisson.plane, 1.0)
