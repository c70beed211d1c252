"""Several iterations of the primal-dual method on a volume, in one pass through memory.

As in two dimensions, each iteration trails the one before: here by a slice and a row. The volume is cut into
bands of rows, which are swept along z. `bar` has a ring of rows for each slice.
"""

from tvstokes_mpi.kernels.jit import inline, kernel
from tvstokes_mpi.kernels.lanes import Vector, flush_denormals, load, opaque, restore_mode, shrinkage, store
from tvstokes_mpi.kernels.sweeps import DUAL_STEP, PULL, REACH, RHO
from tvstokes_mpi.kernels.volume.differences import (
    Rows,
    Triple,
    div_at,
    following,
    preceding,
    residual_at,
    steps_at,
    times,
)
from tvstokes_mpi.workspace import LANES, RING, Array, Planes


@inline
def _slot(z: int, y: int, ring: int) -> int:
    return z * ring + (y & (RING - 1))


@inline
def _move(u: Array, bar: Array, i: int, slot: int, j: int, target: Vector, pull: float, reach: float) -> None:
    old = load(u, i, j)
    way = target - old
    store(u, i, j, old + way * pull)
    store(bar, slot, j, old + way * reach)


@inline
def _field_at(
    u: Planes, p: Planes, data: Array, bar: Planes, ahead: Rows, behind: Rows, slot: int, j: int, last: int | None,
    scaled: Triple, weights: Triple, pull: float, reach: float,
) -> None:  # fmt: skip
    z, y, x = residual_at(p, data, ahead, behind, j, last, scaled, weights)
    _move(u[0], bar[0], ahead[0], slot, j, z, pull, reach)
    _move(u[1], bar[1], ahead[0], slot, j, y, pull, reach)
    _move(u[2], bar[2], ahead[0], slot, j, x, pull, reach)


@inline
def _moved(
    p: Planes, a: int, bar: Array, i: int, slots: Rows, j: int, last: int | None, sizes: Triple
) -> tuple[Vector, ...]:
    """Three entries of the dual from number `a` on, and then their moves against the gradient of `bar`."""
    z, y, x = steps_at(bar, slots, j, last)
    old = load(p[a], i, j), load(p[a + 1], i, j), load(p[a + 2], i, j)
    return (*old, old[0] - z * sizes[0], old[1] - y * sizes[1], old[2] - x * sizes[2])


@inline
def _field_dual_at(
    p: Planes, bar: Planes, i: int, slots: Rows, j: int, last: int | None, sizes: Triple, rho: float
) -> None:
    """The symmetric part is clipped to the unit ball. The rest is the multiplier that keeps `u` a gradient."""
    p0, p1, p2, zz, zy, zx = _moved(p, 0, bar[0], i, slots, j, last, sizes)
    p3, p4, p5, yz, yy, yx = _moved(p, 3, bar[1], i, slots, j, last, sizes)
    p6, p7, p8, xz, xy, xx = _moved(p, 6, bar[2], i, slots, j, last, sizes)
    a, b, c = zy + yz, zx + xz, yx + xy
    factor = shrinkage(zz * zz + yy * yy + xx * xx + (a * a + b * b + c * c) * 0.5) * rho
    excess, rest = (factor - rho) * 0.5, 1 - rho
    a, b, c = a * excess, b * excess, c * excess
    store(p[0], i, j, zz * factor + p0 * rest)
    store(p[4], i, j, yy * factor + p4 * rest)
    store(p[8], i, j, xx * factor + p8 * rest)
    store(p[1], i, j, zy * rho + (p1 * rest + a))
    store(p[3], i, j, yz * rho + (p3 * rest + a))
    store(p[2], i, j, zx * rho + (p2 * rest + b))
    store(p[6], i, j, xz * rho + (p6 * rest + b))
    store(p[5], i, j, yx * rho + (p5 * rest + c))
    store(p[7], i, j, xy * rho + (p7 * rest + c))


@inline
def _image_dual_at(
    p: Planes, bar: Planes, i: int, slots: Rows, j: int, last: int | None, sizes: Triple, rho: float
) -> None:
    p0, p1, p2, z, y, x = _moved(p, 0, bar[0], i, slots, j, last, sizes)
    factor = shrinkage(z * z + y * y + x * x) * rho
    store(p[0], i, j, z * factor + p0 * (1 - rho))
    store(p[1], i, j, y * factor + p1 * (1 - rho))
    store(p[2], i, j, x * factor + p2 * (1 - rho))


@inline
def _primal_row(
    u: Planes, p: Planes, data: Array, bar: Planes, height: int, weights: Array, scale: float, field: bool | None,
    z: int, y: int, step: Array,
) -> None:  # fmt: skip
    depth, last = data.shape[0] // height, data.shape[1] - 1
    behind, slot = preceding(z, y, height), _slot(z, y, min(height, RING))
    pull, reach, own = step[PULL], step[REACH], (weights[0], weights[1], weights[2])
    if field is None:
        for column in range(0, last + 1, LANES):
            j = opaque(column)
            target = load(data, behind[0], j) * scale - div_at(p[0], p[1], p[2], behind, j, own)
            _move(u[0], bar[0], behind[0], slot, j, target, pull, reach)
    else:
        ahead, scaled, edge = following(z, y, depth, height), times(weights, scale), last - last % LANES
        for j in range(0, edge, LANES):
            _field_at(u, p, data, bar, ahead, behind, slot, opaque(j), None, scaled, own, pull, reach)
        _field_at(u, p, data, bar, ahead, behind, slot, edge, last, scaled, own, pull, reach)


@inline
def _dual_row(
    p: Planes,
    bar: Planes,
    height: int,
    weights: Array,
    field: bool | None,
    z: int,
    y: int,
    step: Array,
) -> None:
    depth, last, ring = p[0].shape[0] // height, p[0].shape[1] - 1, min(height, RING)
    slots = _slot(z, y, ring), _slot(min(z + 1, depth - 1), y, ring), _slot(z, min(y + 1, height - 1), ring)
    i, sizes, rho, edge = z * height + y, times(weights, step[DUAL_STEP]), step[RHO], last - last % LANES
    for j in range(0, edge, LANES):
        if field is None:
            _image_dual_at(p, bar, i, slots, opaque(j), None, sizes, rho)
        else:
            _field_dual_at(p, bar, i, slots, opaque(j), None, sizes, rho)
    if field is None:
        _image_dual_at(p, bar, i, slots, edge, last, sizes, rho)
    else:
        _field_dual_at(p, bar, i, slots, edge, last, sizes, rho)


@kernel
def sweep(
    u: Planes, p: Planes, data: Array, bar: Planes, height: int, weights: Array, scale: float, field: bool | None,
    steps: Array, rows: tuple[int, int], fronts: tuple[int, int],
) -> None:  # fmt: skip
    """Step 1 has a `field`, and `F = scale * grad data`. Step 2 has None, and `F = scale * data`.

    The first iteration does these `rows` of the slices `fronts`. A whole sweep goes beyond the last of each by the
    number of iterations, and together with that number, the rows of one call must be fewer than the ring has.
    """
    depth, count = data.shape[0] // height, len(steps)
    mode = flush_denormals()
    for front in range(fronts[0], fronts[1]):
        for row in range(rows[0], rows[1]):
            for n in range(count):
                z, y = front - n, row - n
                if 0 <= z < depth and 0 <= y < height:
                    _primal_row(u, p, data, bar, height, weights, scale, field, z, y, steps[n])
                if 0 < z <= depth and 0 < y <= height:
                    _dual_row(p, bar, height, weights, field, z - 1, y - 1, steps[n])
    restore_mode(mode)
