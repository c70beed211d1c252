"""The sums behind the duality gap."""

from tvstokes_mpi.kernels.differences import below, div_at, grad_at, tau0_at
from tvstokes_mpi.kernels.jit import inline, kernel
from tvstokes_mpi.kernels.lanes import Vector, before, flush_denormals, load, opaque, restore_mode, sqrt, total, wide
from tvstokes_mpi.workspace import LANES, Array, Planes


@inline
def _terms(v: Array, x: Array, y: Array, f: Vector, push: Vector, shift: float, i: int, j: int) -> tuple[Vector, ...]:
    along, across = grad_at(v, i, below(v, i), j, v.shape[1] - 1)
    variation = sqrt(along * along + across * across)
    correction = push - div_at(x, y, i, j)
    misfit = load(v, i, j) - f
    error, r = misfit - correction, f + correction + shift
    gap = variation + along * load(x, i, j) + across * load(y, i, j) + error * error * 0.5
    return gap, variation, misfit * misfit, r * r


@kernel
def gap_sums(
    v: Planes, p: Planes, lam: Array | None, data: Array, scale: float, shift: float, box: tuple[int, int, int, int],
    stride: int,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Sum over rows `box[:2]` and columns `box[2:]`, in float64: the gap, `|Grad v|`, `|v - F|^2` and `|r + shift|^2`.

    Here `r = F - Div p + grad lam`, and `F` is as in `sweeps.sweep`. One row in `stride` is taken.
    """
    top, bottom, left, right = box
    gap = variation = misfit = dual = wide(0.0)
    mode = flush_denormals()
    for i in range(top, bottom, stride):
        for column in range(left, right, LANES):
            j = opaque(column)
            if lam is None:
                f = load(data, i, j)
                a, b, c, d = _terms(v[0], p[0], p[1], f * scale, f * 0, shift, i, j)
            else:
                f0, f1 = tau0_at(data, i, j)
                push0, push1 = grad_at(lam, i, below(lam, i), j, lam.shape[1] - 1)
                first = _terms(v[0], p[0], p[1], f0 * scale, push0, shift, i, j)
                second = _terms(v[1], p[2], p[3], f1 * scale, push1, shift, i, j)
                a, b, c, d = first[0] + second[0], first[1] + second[1], first[2] + second[2], first[3] + second[3]
            gap += wide(before(a, j, right))
            variation += wide(before(b, j, right))
            misfit += wide(before(c, j, right))
            dual += wide(before(d, j, right))
    restore_mode(mode)
    return total(gap), total(variation), total(misfit), total(dual)
