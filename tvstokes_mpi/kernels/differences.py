"""The finite differences of the model at one vector of pixels, for use inside kernels."""

from tvstokes_mpi.kernels.jit import inline
from tvstokes_mpi.kernels.lanes import Vector, before, load
from tvstokes_mpi.workspace import Array


@inline
def below(plane: Array, i: int) -> int:
    """The row after `i`. The last row is its own successor, so its forward difference is zero."""
    return min(i + 1, plane.shape[0] - 1)


@inline
def grad_at(plane: Array, i: int, down: int, j: int, last: int | None) -> tuple[Vector, Vector]:
    """Forward differences along x, zero from column `last` on, and from row `i` to row `down`."""
    here = load(plane, i, j)
    return before(load(plane, i, j + 1) - here, j, last), load(plane, down, j) - here


@inline
def div_at(x: Array, y: Array, i: int, j: int) -> Vector:
    """The divergence of a dual field, which is zero in the last column of `x` and the last row of `y`."""
    return (load(x, i, j) - load(x, i, j - 1)) + (load(y, i, j) - load(y, i - 1, j))


@inline
def tau0_at(d0: Array, i: int, j: int) -> tuple[Vector, Vector]:
    """The noisy tangent field, once `stencils.tangent_field` has filled the left margin of `d0`."""
    here = load(d0, i, j)
    return load(d0, max(i - 1, 0), j) - here, here - load(d0, i, j - 1)
