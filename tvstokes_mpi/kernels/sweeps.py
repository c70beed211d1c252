"""Several iterations of the primal-dual method in one pass through memory.

The frame is cut into bands of rows, and these into tiles that fit the cache. Within a tile each
iteration trails the one before by a row and by a vector of columns, so it finds its inputs ready
and overwrites nothing that is still needed. The extrapolated field `bar` lives in a ring of rows.

`steps` has one row per iteration, with the columns named below; `twins.sweep` shows their use.
"""

from tvstokes_mpi.kernels.differences import below, div_at, grad_at, tau0_at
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
    store,
)
from tvstokes_mpi.workspace import LANES, RING, Array, Planes

PULL, REACH, DUAL_STEP, PRESSURE_STEP, RHO = range(5)
TILE = 2304  # the columns of a tile that fits the cache


@inline
def slot(i: int) -> int:
    return i & (RING - 1)


@inline
def primal_at(u: Array, bar: Array, i: int, j: int, target: Vector, pull: float, reach: float) -> Vector:
    """Move `u` towards `target`. Store and return `bar`, which goes further the same way."""
    old = load(u, i, j)
    way = target - old
    ahead = old + way * reach
    store(u, i, j, old + way * pull)
    store(bar, slot(i), j, ahead)
    return ahead


@inline
def _dual_at(x: Array, y: Array, bar: Array, i: int, j: int, last: int | None, step: float, rho: float) -> None:
    """Move one component's `p` against the gradient of `bar`, clip it to the unit disc, and over-relax it."""
    along, across = grad_at(bar, slot(i), slot(below(x, i)), j, last)
    old_x, old_y = load(x, i, j), load(y, i, j)
    a, b = old_x - along * step, old_y - across * step
    factor = shrinkage(a * a + b * b) * rho
    store(x, i, j, a * factor + old_x * (1 - rho))
    store(y, i, j, b * factor + old_y * (1 - rho))


@inline
def _dual_row(x: Array, y: Array, bar: Array, i: int, start: int, stop: int, step: Array) -> None:
    size, rho = step[DUAL_STEP], step[RHO]
    last = x.shape[1] - 1
    edge = last - last % LANES  # only this vector pays for the boundary condition
    for j in range(start, min(stop, edge), LANES):
        _dual_at(x, y, bar, i, opaque(j), None, size, rho)
    if start <= edge < stop:
        _dual_at(x, y, bar, i, edge, last, size, rho)


@inline
def _tangent_at(
    u: Planes, p: Planes, lam: Array, d0: Array, bar: Planes, i: int, j: int, last: int | None,
    numbers: tuple[float, ...], left: Vector,
) -> Vector:  # fmt: skip
    """The updates of `u` and `lam`. Takes `bar[0]` one vector to the left, and returns it here."""
    scale, pull, reach, pressure_step, downward_step = numbers
    f0, f1 = tau0_at(d0, i, j)
    push0, push1 = grad_at(lam, i, below(lam, i), j, last)
    target0 = f0 * scale + push0 - div_at(p[0], p[1], i, j)
    target1 = f1 * scale + push1 - div_at(p[2], p[3], i, j)
    pressure, above = load(lam, i, j), load(bar[1], slot(i - 1) if i > 0 else -1, j)
    bar0 = before(primal_at(u[0], bar[0], i, j, target0, pull, reach), j, last)
    bar1 = primal_at(u[1], bar[1], i, j, target1, pull, reach)
    store(lam, i, j, pressure + ((bar0 - shifted(left, bar0) - above) * pressure_step + bar1 * downward_step))
    return bar0


@inline
def _tangent_row(
    u: Planes, p: Planes, lam: Array, d0: Array, bar: Planes, scale: float, i: int, start: int, stop: int, step: Array
) -> None:
    size = step[PRESSURE_STEP]
    numbers = (scale, step[PULL], step[REACH], size, size if below(lam, i) > i else 0.0)
    last = lam.shape[1] - 1
    edge = last - last % LANES
    left = load(bar[0], slot(i), start - LANES)
    for j in range(start, min(stop, edge), LANES):
        left = _tangent_at(u, p, lam, d0, bar, i, opaque(j), None, numbers, left)
    if start <= edge < stop:
        _tangent_at(u, p, lam, d0, bar, i, edge, last, numbers, left)


@inline
def _image_row(
    u: Array, p: Planes, f: Array, bar: Array, scale: float, i: int, start: int, stop: int, step: Array
) -> None:
    pull, reach = step[PULL], step[REACH]
    for column in range(start, stop, LANES):
        j = opaque(column)
        primal_at(u, bar, i, j, load(f, i, j) * scale - div_at(p[0], p[1], i, j), pull, reach)


@kernel
def sweep(
    u: Planes, p: Planes, lam: Array | None, data: Array, bar: Planes, scale: float, steps: Array, tile: int,
    fronts: tuple[int, int],
) -> None:  # fmt: skip
    """Iterate, `tile` columns at a time. Step 1 has `F = scale * tau0(data)`; step 2 `scale * data`, no `lam`.

    The first iteration does the rows `fronts`. A whole sweep, in any number of calls, has `height + len(steps)`.
    """
    height, width = data.shape
    count = len(steps)
    band = RING - count - 1
    mode = flush_denormals()
    for top in range(fronts[0], fronts[1], band):
        for left in range(0, width + count * LANES, tile):
            for front in range(top, min(top + band, fronts[1])):
                for n in range(count):
                    i, lag = front - n, n * LANES
                    start, stop = max(left - lag, 0), min(left + tile - lag, width)
                    if 0 <= i < height and start < stop:
                        if lam is None:
                            _image_row(u[0], p, data, bar[0], scale, i, start, stop, steps[n])
                        else:
                            _tangent_row(u, p, lam, data, bar, scale, i, start, stop, steps[n])
                    if 0 < i <= height:
                        start, stop = max(left - lag - LANES, 0), min(left + tile - lag - LANES, width)
                        for c in range(len(u)):
                            _dual_row(p[2 * c], p[2 * c + 1], bar[c], i - 1, start, stop, steps[n])
    restore_mode(mode)
