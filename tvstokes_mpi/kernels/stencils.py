"""Single passes over planes, or over a band of their `rows`. Each leaves zeros to the right of what it writes."""

from tvstokes_mpi.kernels.differences import below, grad_at, tau0_at
from tvstokes_mpi.kernels.jit import inline, kernel
from tvstokes_mpi.kernels.lanes import Vector, before, flush_denormals, load, restore_mode, shifted, sqrt, store, wide
from tvstokes_mpi.workspace import LANES, Array

CHAMBOLLE_STEP = 1 / 8  # the paper's t
_TINY = 1e-30  # makes the 0 / 0 of the update, where theta and psi vanish, a 0


@kernel
def tangent_field(x: Array, y: Array, d0: Array, scale: float, rows: tuple[int, int]) -> None:
    """`(x, y) = scale * tau0(d0)`. Also repeats the first column of `d0` in its margin, for the other kernels."""
    width = d0.shape[1]
    for i in range(rows[0], rows[1]):
        store(d0, i, -LANES, wide(d0[i, 0]))
        for j in range(0, width, LANES):
            f0, f1 = tau0_at(d0, i, j)
            store(x, i, j, before(f0 * scale, j, width))
            store(y, i, j, before(f1 * scale, j, width))


@kernel
def subtract_div(out: Array, x: Array, y: Array, accumulate: bool, rows: tuple[int, int]) -> None:
    """`out -= div(x, y)`, or without `accumulate`, `out = -div(x, y)`."""
    height, width = out.shape
    for i in range(rows[0], rows[1]):
        down = i if i < height - 1 else -1  # the margin's zeros stand in for the last row
        for j in range(0, width, LANES):
            value = (load(x, i, j - 1) - before(load(x, i, j), j, width - 1)) + (load(y, i - 1, j) - load(y, down, j))
            if accumulate:
                value += load(out, i, j)
            store(out, i, j, before(value, j, width))


@kernel
def add_grad(x: Array, y: Array, lam: Array, sign: float, rows: tuple[int, int]) -> None:
    """`(x, y) += sign * grad lam`."""
    width = lam.shape[1]
    for i in range(rows[0], rows[1]):
        for j in range(0, width, LANES):
            along, across = grad_at(lam, i, below(lam, i), j, width - 1)
            store(x, i, j, before(load(x, i, j) + along * sign, j, width))
            store(y, i, j, before(load(y, i, j) + across * sign, j, width))


@inline
def _xi_at(x: Array, y: Array, epsilon: float, i: int, j: int) -> tuple[Vector, Vector]:
    along, across = load(x, i, j), load(y, i, j)
    factor = 1 / sqrt(along * along + across * across + epsilon)
    return along * factor, across * factor


@kernel
def add_div_xi(
    f: Array, d0: Array, x: Array, y: Array, epsilon: float, factors: tuple[float, float], rows: tuple[int, int]
) -> None:
    """`f = d0 + div(factors * xi)`, where `xi = (x, y) / sqrt(x^2 + y^2 + epsilon)`."""
    height, width = f.shape
    mode = flush_denormals()
    for i in range(rows[0], rows[1]):
        left, down, up = load(d0, i, 0) * 0, factors[1] * (i < height - 1), factors[1] * (i > 0)
        for j in range(0, width, LANES):
            along, across = _xi_at(x, y, epsilon, i, j)
            along, above = before(along, j, width - 1), _xi_at(x, y, epsilon, max(i - 1, 0), j)[1]
            div = (along - shifted(left, along)) * factors[0] + (across * down - above * up)
            store(f, i, j, before(load(d0, i, j) + div, j, width))
            left = along
    restore_mode(mode)


@kernel
def chambolle_update(x: Array, y: Array, u: Array, theta_y: Array, theta_x: Array) -> None:
    """`p = theta (p + t psi) / (theta + t |psi|)` for `p = (x, y)`, `psi = -grad u`, `theta = theta_y^T theta_x`."""
    height, width = u.shape
    mode = flush_denormals()
    for i in range(height):
        for j in range(0, width, LANES):
            along, across = grad_at(u, i, below(u, i), j, width - 1)
            theta = load(theta_x, 0, j) * theta_y[0, i]
            factor = theta / (theta + sqrt(along * along + across * across) * CHAMBOLLE_STEP + _TINY)
            store(x, i, j, (load(x, i, j) - along * CHAMBOLLE_STEP) * factor)
            store(y, i, j, (load(y, i, j) - across * CHAMBOLLE_STEP) * factor)
    restore_mode(mode)
