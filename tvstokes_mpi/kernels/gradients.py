"""Step 1 of the variant `gradient`, which smooths `F = scale * grad data` over gradient fields.

A field is a gradient exactly when its `Grad` is symmetric. So the dual's symmetric part is clipped to the unit ball,
and the rest is the constraint's multiplier. `u[0]` is zero in the last column, and `u[1]` in the last row.
"""

from tvstokes_mpi.kernels.differences import below, div_at, grad_at
from tvstokes_mpi.kernels.jit import inline, kernel
from tvstokes_mpi.kernels.lanes import (
    Vector,
    before,
    flush_denormals,
    load,
    opaque,
    restore_mode,
    shifted,
    shrinkage,
    sqrt,
    store,
    total,
    wide,
)
from tvstokes_mpi.kernels.sweeps import DUAL_STEP, PULL, REACH, RHO, primal_at, slot
from tvstokes_mpi.workspace import LANES, RING, Array, Planes


@inline
def _residual_at(p: Planes, data: Array, scale: float, i: int, j: int, last: int | None) -> tuple[Vector, Vector]:
    """`F - Div p`, with the zeros of `u`."""
    down = below(data, i)
    fx, fy = grad_at(data, i, down, j, last)
    x, y = fx * scale - div_at(p[0], p[1], i, j), fy * scale - div_at(p[2], p[3], i, j)
    return before(x, j, last), y * (down - i)


@inline
def _field_at(
    u: Planes, p: Planes, data: Array, bar: Planes, i: int, j: int, last: int | None, numbers: tuple[float, ...]
) -> None:
    scale, pull, reach = numbers
    x, y = _residual_at(p, data, scale, i, j, last)
    primal_at(u[0], bar[0], i, j, x, pull, reach)
    primal_at(u[1], bar[1], i, j, y, pull, reach)


@inline
def _dual_at(p: Planes, bar: Planes, i: int, j: int, last: int | None, step: float, rho: float) -> None:
    here, down = slot(i), slot(below(p[0], i))
    xx, xy = grad_at(bar[0], here, down, j, last)
    yx, yy = grad_at(bar[1], here, down, j, last)
    p0, p1, p2, p3 = load(p[0], i, j), load(p[1], i, j), load(p[2], i, j), load(p[3], i, j)
    xx, xy, yx, yy = p0 - xx * step, p1 - xy * step, p2 - yx * step, p3 - yy * step
    both, rest = xy + yx, 1 - rho
    factor = shrinkage(xx * xx + yy * yy + both * both * 0.5) * rho
    excess = both * ((factor - rho) * 0.5)
    store(p[0], i, j, xx * factor + p0 * rest)
    store(p[1], i, j, xy * rho + (p1 * rest + excess))
    store(p[2], i, j, yx * rho + (p2 * rest + excess))
    store(p[3], i, j, yy * factor + p3 * rest)


@kernel
def sweep_gradients(
    u: Planes, p: Planes, data: Array, bar: Planes, scale: float, steps: Array, tile: int, fronts: tuple[int, int]
) -> None:
    """Do several iterations on the gradient field in one pass through memory, in the order of `sweeps.sweep`."""
    height, width = data.shape
    count, last = len(steps), width - 1
    band, edge = RING - count - 1, last - last % LANES
    mode = flush_denormals()
    for top in range(fronts[0], fronts[1], band):
        for left in range(0, width + count * LANES, tile):
            for front in range(top, min(top + band, fronts[1])):
                for n in range(count):
                    i, start, stop = front - n, left - n * LANES, left + tile - n * LANES
                    if 0 <= i < height:
                        numbers = scale, steps[n, PULL], steps[n, REACH]
                        for j in range(max(start, 0), min(stop, edge), LANES):
                            _field_at(u, p, data, bar, i, opaque(j), None, numbers)
                        if start <= edge < stop:
                            _field_at(u, p, data, bar, i, edge, last, numbers)
                    if 0 < i <= height:
                        size, rho = steps[n, DUAL_STEP], steps[n, RHO]
                        for j in range(max(start - LANES, 0), min(stop - LANES, edge), LANES):
                            _dual_at(p, bar, i - 1, opaque(j), None, size, rho)
                        if start - LANES <= edge < stop - LANES:
                            _dual_at(p, bar, i - 1, edge, last, size, rho)
    restore_mode(mode)


@kernel
def gradient_gap_sums(
    v: Planes, p: Planes, data: Array, scale: float, box: tuple[int, int, int, int], stride: int
) -> tuple[float, float, float, float]:
    """Return the sums of `gap.gap_sums` for the gradient model.

    Only the symmetric part of `Grad v` counts, as for a gradient.
    """
    top, bottom, left, right = box
    gap = variation = misfit = dual = wide(0.0)
    last = data.shape[1] - 1
    mode = flush_denormals()
    for i in range(top, bottom, stride):
        down = below(data, i)
        for column in range(left, right, LANES):
            j = opaque(column)
            (xx, xy), (yx, yy) = grad_at(v[0], i, down, j, last), grad_at(v[1], i, down, j, last)
            (fx, fy), (rx, ry) = grad_at(data, i, down, j, last), _residual_at(p, data, scale, i, j, last)
            mixed, x, y = (xy + yx) * 0.5, load(v[0], i, j), load(v[1], i, j)
            norm = sqrt(xx * xx + yy * yy + mixed * mixed * 2)
            pairing = xx * load(p[0], i, j) + yy * load(p[3], i, j) + mixed * (load(p[1], i, j) + load(p[2], i, j))
            ex, ey, mx, my = x - rx, y - ry, x - fx * scale, y - fy * scale
            gap += wide(before(norm + pairing + (ex * ex + ey * ey) * 0.5, j, right))
            variation += wide(before(norm, j, right))
            misfit += wide(before(mx * mx + my * my, j, right))
            dual += wide(before(rx * rx + ry * ry, j, right))
    restore_mode(mode)
    return total(gap), total(variation), total(misfit), total(dual)


@kernel
def div_of_change(x: Array, y: Array, data: Array, scale: float, rows: tuple[int, int]) -> None:
    """`x = div((x, y) - F)`."""
    height, width = data.shape
    for i in range(rows[0], rows[1]):
        up, left = max(i - 1, 0), load(data, i, 0) * 0
        for j in range(0, width, LANES):
            fx, fy = grad_at(data, i, below(data, i), j, width - 1)
            along = before(load(x, i, j) - fx * scale, j, width - 1)
            down = (load(y, i, j) - fy * scale) * (i < height - 1)
            above = (load(y, up, j) - (load(data, i, j) - load(data, up, j)) * scale) * (i > 0)
            store(x, i, j, before((along - shifted(left, along)) + (down - above), j, width))
            left = along


@kernel
def gradient_component(out: Array, potential: Array, data: Array, scale: float, c: int, rows: tuple[int, int]) -> None:
    """`out = (grad potential + F)[c]`. For the x component, 0, `out` may be the `potential`."""
    width = data.shape[1]
    for i in range(rows[0], rows[1]):
        down, step = (below(data, i), 0) if c else (i, 1)
        for j in range(0, width, LANES):
            change = load(potential, down, j + step) - load(potential, i, j)
            store(out, i, j, before(change + (load(data, down, j + step) - load(data, i, j)) * scale, j, width - step))
