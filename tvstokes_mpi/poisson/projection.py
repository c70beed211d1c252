"""The orthogonal projection `P = I - grad pinv(div grad) div` onto divergence-free fields."""

from tvstokes_mpi.kernels.stencils import add_grad, subtract_div
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.poisson.base import Poisson
from tvstokes_mpi.poisson.dense import LONGEST, DensePoisson
from tvstokes_mpi.poisson.distributed import DistributedPoisson
from tvstokes_mpi.poisson.slabs import SlabPoisson
from tvstokes_mpi.system.threads import ALONE, Threads
from tvstokes_mpi.workspace import Planes, Workspace


def poisson_for(subdomain: Subdomain, backend: str, workspace: Workspace) -> Poisson:
    """The back ends differ only in what they do across a row of ranks."""
    if subdomain.ranks.size == 1 and max(subdomain.shape) <= LONGEST:
        return DensePoisson(subdomain.shape, workspace)
    if backend == "slabs" and subdomain.along[1].size > 1:
        return SlabPoisson(subdomain, workspace)
    return DistributedPoisson(subdomain, backend, workspace)


def project(field: Planes, poisson: Poisson, threads: Threads = ALONE) -> None:
    """Collective if `poisson` is: apply `P` to `field`, and leave in `poisson.plane` what it added the gradient of.

    The field must be right one pixel into the halo. The result is wrong in the halo's last row and column.
    """
    threads.by_rows(subtract_div, poisson.plane.shape, poisson.plane, field[0], field[1], False)
    poisson.solve()
    threads.by_rows(add_grad, poisson.plane.shape, field[0], field[1], poisson.plane, 1.0)
