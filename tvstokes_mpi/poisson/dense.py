"""The Poisson solve on a small grid and one rank, where four matrix products are quicker than all else."""

from functools import lru_cache
from typing import Any

import numpy as np

from tvstokes_mpi.model.operators import sigma
from tvstokes_mpi.noise.patches import dct_matrix
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.poisson.distributed import DistributedPoisson
from tvstokes_mpi.workspace import Array, Shape, Workspace

LONGEST = 160  # side, up to which that holds


class DensePoisson:
    """As `DistributedPoisson`."""

    def __init__(self, shape: Shape, workspace: Workspace) -> None:
        self.plane = workspace.plane(shape)
        self._y, self._x, self._inverse = _matrices(shape, workspace.dtype)

    def solve(self) -> None:
        spectrum = self._y @ self.plane @ self._x.T
        spectrum *= self._inverse
        np.matmul(self._y.T, spectrum @ self._x, out=self.plane)

    def solve_for_border(self, sides: Array, ends: Array) -> None:
        self.plane[:] = 0
        for sources, line in zip((*sides, *ends), border_of(self.plane), strict=True):
            line += sources
        self.solve()


def border_of(plane: Array) -> tuple[Array, ...]:
    """The first and last column, and the first and last row."""
    return plane[:, 0], plane[:, -1], plane[0], plane[-1]


@lru_cache(maxsize=4)
def _matrices(shape: Shape, dtype: np.dtype[Any]) -> tuple[Array, ...]:
    eigenvalues = -np.add.outer(*(sigma(size, range(size)) ** 2 for size in shape))
    eigenvalues[0, 0] = np.inf
    return tuple(each.astype(dtype) for each in (*map(dct_matrix, shape), 1 / eigenvalues))


def poisson_for(subdomain: Subdomain, backend: str, workspace: Workspace) -> DensePoisson | DistributedPoisson:
    """The quicker of the two."""
    if subdomain.ranks.size == 1 and max(subdomain.shape) <= LONGEST:
        return DensePoisson(subdomain.shape, workspace)
    return DistributedPoisson(subdomain, backend, workspace)
