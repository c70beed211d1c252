"""The Poisson solve on a small grid and one rank, where four matrix products are quicker than all else."""

from functools import lru_cache
from typing import Any

import numpy as np

from tvstokes_mpi.model.operators import sigma
from tvstokes_mpi.noise.patches import dct_matrix
from tvstokes_mpi.poisson.base import Poisson
from tvstokes_mpi.workspace import Array, Shape, Workspace

LONGEST = 160  # side, up to which that holds


class DensePoisson(Poisson):
    """Multiplies by the DCT's matrices."""

    def __init__(self, shape: Shape, workspace: Workspace) -> None:
        self.plane = self.block = workspace.plane(shape)

    def solve(self) -> None:
        solve_dense(self.plane)


def solve_dense(planes: Array) -> None:
    """Replace a plane, or each of a deck, by the solution."""
    y, x, inverse = _matrices(planes.shape[-2:], planes.dtype)
    spectrum = y @ planes @ x.T
    spectrum *= inverse
    np.matmul(y.T, spectrum @ x, out=planes)


@lru_cache(maxsize=4)
def _matrices(shape: Shape, dtype: np.dtype[Any]) -> tuple[Array, ...]:
    eigenvalues = -np.add.outer(*(sigma(size, range(size)) ** 2 for size in shape))
    eigenvalues[0, 0] = np.inf
    return tuple(each.astype(dtype) for each in (*map(dct_matrix, shape), 1 / eigenvalues))
