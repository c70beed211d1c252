"""Finite differences at one vector of voxels, for use inside kernels."""

from tvstokes_mpi.kernels.jit import inline
from tvstokes_mpi.kernels.lanes import Vector, before, load
from tvstokes_mpi.workspace import Array

Triple = tuple[float, float, float]
Rows = tuple[int, int, int]  # a row, and its neighbours along z and along y

MARGIN = -1  # a row of zeros


@inline
def following(z: int, y: int, depth: int, height: int) -> Rows:
    """The last row along an axis is its own successor, so its forward difference is zero."""
    i = z * height + y
    return i, i + height if z < depth - 1 else i, i + 1 if y < height - 1 else i


@inline
def preceding(z: int, y: int, height: int) -> Rows:
    i = z * height + y
    return i, i - height if z > 0 else MARGIN, i - 1 if y > 0 else MARGIN


@inline
def steps_at(volume: Array, rows: Rows, j: int, last: int | None) -> tuple[Vector, Vector, Vector]:
    """Forward differences without their weights. That along x is zero from column `last` on."""
    here = load(volume, rows[0], j)
    along = before(load(volume, rows[0], j + 1) - here, j, last)
    return load(volume, rows[1], j) - here, load(volume, rows[2], j) - here, along


@inline
def div_at(z: Array, y: Array, x: Array, rows: Rows, j: int, weights: Triple) -> Vector:
    """Return the divergence of a field whose components are zero at the last index along their axes."""
    i = rows[0]
    return (
        (load(z, i, j) - load(z, rows[1], j)) * weights[0]
        + (load(y, i, j) - load(y, rows[2], j)) * weights[1]
        + (load(x, i, j) - load(x, i, j - 1)) * weights[2]
    )


@inline
def residual_at(
    p: tuple[Array, ...],
    data: Array,
    ahead: Rows,
    behind: Rows,
    j: int,
    last: int | None,
    scaled: Triple,
    weights: Triple,
) -> tuple[Vector, Vector, Vector]:
    """Step 1's `F - Div p`, with `F = scaled * differences of data`. Each component is 0 at the end of its axis."""
    i, back, up = behind
    fz, fy, fx = steps_at(data, ahead, j, last)
    # Of the whole divergence, only the step back along the component's own axis is not zero there anyway.
    for_z = i, back if ahead[1] > i else MARGIN, up
    for_y = i, back, up if ahead[2] > i else MARGIN
    return (
        fz * scaled[0] - div_at(p[0], p[1], p[2], for_z, j, weights),
        fy * scaled[1] - div_at(p[3], p[4], p[5], for_y, j, weights),
        before(fx * scaled[2] - div_at(p[6], p[7], p[8], behind, j, weights), j, last),
    )


@inline
def times(weights: Array, factor: float) -> Triple:
    return weights[0] * factor, weights[1] * factor, weights[2] * factor
