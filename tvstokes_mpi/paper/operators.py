"""The paper's linear operators."""

import numpy as np
from numpy.typing import ArrayLike

from tvstokes_mpi.model import operators
from tvstokes_mpi.options.keywords import Projection
from tvstokes_mpi.paper.blocks import Grid, blocks_of, check_range, distribute, fill
from tvstokes_mpi.parallel.communicator import Communicator
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.poisson import projection as solenoidal
from tvstokes_mpi.workspace import Array

_THIN_HALO = (1, 1)  # an overlap that is enough for one difference


def grad(d: ArrayLike, comm: Communicator | None = None, *, grid: Grid | None = None) -> Array:
    """Return the forward differences `(d[i, j+1] - d[i, j], d[i+1, j] - d[i, j])`.

    Parameters
    ----------
    d : array_like of shape (H, W)
    comm : mpi4py.MPI.Comm, optional
        The ranks that hold the blocks.
    grid : (int, int), optional
        Their rows and columns. By default the shape of a 2-D Cartesian `comm`, or else one column.

    Returns
    -------
    ndarray of shape (2, H, W)
        The x component is 0 in the last column, and the y component in the last row.
    """
    whole = distribute("d", d, (), comm, grid=grid, overlap=_THIN_HALO)
    return blocks_of(operators.grad(*whole.planes()), whole.subdomain)


def div(v: ArrayLike, comm: Communicator | None = None, *, grid: Grid | None = None) -> Array:
    """Return the divergence, which is the negative adjoint of `grad`: `<div v, d> = -<v, grad d>`.

    Parameters
    ----------
    v : array_like of shape (2, H, W)
    comm : mpi4py.MPI.Comm, optional
        The ranks that hold the blocks.
    grid : (int, int), optional
        Their rows and columns. By default the shape of a 2-D Cartesian `comm`, or else one column.

    Returns
    -------
    ndarray of shape (H, W)
        `v[0, i, j] - v[0, i, j-1] + v[1, i, j] - v[1, i-1, j]`, with 0 for each term at the index -1, for `v[0]` in the
        last column and for `v[1]` in the last row.
    """
    whole = distribute("v", v, (2,), comm, grid=grid, overlap=_THIN_HALO)
    return operators.div(*whole.planes())[whole.subdomain.inner].copy()


def tangent_field(d0: ArrayLike, comm: Communicator | None = None, *, grid: Grid | None = None) -> Array:
    """Return an image's tangent field `tau0 = (d0[i-1, j] - d0[i, j], d0[i, j] - d0[i, j-1])`.

    Parameters
    ----------
    d0 : array_like of shape (H, W)
        Its border is repeated outwards.
    comm : mpi4py.MPI.Comm, optional
        The ranks that hold the blocks.
    grid : (int, int), optional
        Their rows and columns. By default the shape of a 2-D Cartesian `comm`, or else one column.

    Returns
    -------
    ndarray of shape (2, H + 1, W + 1)
        The further row and column belong to the ranks at the image's lower and right edges.
    """
    whole = distribute("d0", d0, (), comm, grid=grid, overlap=_THIN_HALO)
    return blocks_of(operators.tau0(*whole.planes()), whole.subdomain.extended)


def inverse_laplacian(
    f: ArrayLike, comm: Communicator | None = None, *, grid: Grid | None = None, projection: Projection = "block-dct"
) -> Array:
    """Return `pinv(div grad) f`, by the cosine transform.

    Parameters
    ----------
    f : array_like of shape (H, W)
    comm : mpi4py.MPI.Comm, optional
        The ranks that hold the blocks.
    grid : (int, int), optional
        Their rows and columns. By default the shape of a 2-D Cartesian `comm`, or else one column.
    projection : {"block-dct", "transpose", "slabs", "auto"}, default "block-dct"
        How the ranks of a row share the cosine transform. All give the same to rounding.

    Returns
    -------
    ndarray of shape (H, W)
        The `u` of mean 0 for which `div grad u = f - mean(f)`.
    """
    whole = distribute("f", f, (), comm, grid=grid, overlap=_THIN_HALO, projection=projection)
    check_range("f", whole.values, 1.0, whole)
    subdomain = whole.subdomain
    poisson = solenoidal.poisson_for(subdomain, whole.options.projection, whole.workspace)
    fill((poisson.plane,), (whole.values - _mean(whole.values, subdomain))[None], subdomain)
    poisson.solve()
    return poisson.block - _mean(poisson.block, subdomain)


def project(
    v: ArrayLike, comm: Communicator | None = None, *, grid: Grid | None = None, projection: Projection = "block-dct"
) -> Array:
    """Return `P v = v - grad pinv(div grad) div v`, the orthogonal projection onto the fields without divergence.

    Parameters
    ----------
    v : array_like of shape (2, H, W)
    comm : mpi4py.MPI.Comm, optional
        The ranks that hold the blocks.
    grid : (int, int), optional
        Their rows and columns. By default the shape of a 2-D Cartesian `comm`, or else one column.
    projection : {"block-dct", "transpose", "slabs", "auto"}, default "block-dct"
        How the ranks of a row share the cosine transform. All give the same to rounding.

    Returns
    -------
    ndarray of shape (2, H, W)
    """
    whole = distribute("v", v, (2,), comm, grid=grid, overlap=_THIN_HALO, projection=projection)
    check_range("v", whole.values, 1.0, whole)
    field = whole.planes()
    solenoidal.project(field, solenoidal.poisson_for(whole.subdomain, whole.options.projection, whole.workspace))
    return blocks_of(field, whole.subdomain)


def _mean(block: Array, subdomain: Subdomain) -> float:
    (total,) = subdomain.ranks.sum(np.array([block.sum(dtype=np.float64)]))
    return float(total) / (subdomain.shape[0] * subdomain.shape[1])
