"""An empirical Wiener filter in overlapping 8 x 8 blocks.

The images are *folded*: pixel `[y, x]` lies at `[8 y + x % 8, x // 8]`. A vector then holds the same pixel of
neighbouring blocks, at any offset of the blocks, and both halves of the DCT are plain arithmetic on vectors.
"""

import math

from tvstokes_mpi.kernels.jit import inline, kernel
from tvstokes_mpi.kernels.lanes import Vector, before, flush_denormals, load, restore_mode, store
from tvstokes_mpi.workspace import LANES, Array

SIDE = 8
WORK_SHAPE = (2 * SIDE**2, LANES)

_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (math.cos(n * math.pi / 16) / 2 for n in range(1, 8))


@inline
def _odd(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, ...]:
    """The DCT's odd half, which is its own transpose."""
    return (
        a * _C1 + b * _C3 + c * _C5 + d * _C7,
        a * _C3 - b * _C7 - c * _C1 - d * _C5,
        a * _C5 - b * _C1 + c * _C7 + d * _C3,
        a * _C7 - b * _C5 + c * _C3 - d * _C1,
    )


@inline
def _take(work: Array, i: int, step: int) -> tuple[Vector, ...]:
    return (
        load(work, i, 0), load(work, i + step, 0), load(work, i + 2 * step, 0), load(work, i + 3 * step, 0),
        load(work, i + 4 * step, 0), load(work, i + 5 * step, 0), load(work, i + 6 * step, 0),
        load(work, i + 7 * step, 0),
    )  # fmt: skip


@inline
def _put(work: Array, i: int, step: int, values: tuple[Vector, ...]) -> None:
    for n in range(SIDE):
        store(work, i + n * step, 0, values[n])


@inline
def dct(work: Array, i: int, step: int) -> None:
    x = _take(work, i, step)
    a, b, c, d = x[0] + x[7], x[1] + x[6], x[2] + x[5], x[3] + x[4]
    y1, y3, y5, y7 = _odd(x[0] - x[7], x[1] - x[6], x[2] - x[5], x[3] - x[4])
    y0, y4 = (a + d + (b + c)) * _C4, (a + d - (b + c)) * _C4
    _put(work, i, step, (y0, y1, (a - d) * _C2 + (b - c) * _C6, y3, y4, y5, (a - d) * _C6 - (b - c) * _C2, y7))


@inline
def inverse_dct(work: Array, i: int, step: int) -> None:
    y = _take(work, i, step)
    outer, inner = (y[0] + y[4]) * _C4, (y[0] - y[4]) * _C4
    first, second = y[2] * _C2 + y[6] * _C6, y[2] * _C6 - y[6] * _C2
    a, b, c, d = outer + first, inner + second, inner - second, outer - first
    p, q, r, s = _odd(y[1], y[3], y[5], y[7])
    _put(work, i, step, (a + p, b + q, c + r, d + s, d - s, c - r, b - q, a - p))


@inline
def place(top: int, left: int, j: int, n: int) -> tuple[int, int]:
    """Where a folded image has pixel `n` of the blocks in row `top`, from column `8 j + left` on."""
    x = left + n % SIDE
    return SIDE * (top + n // SIDE) + x % SIDE, j + x // SIDE


@inline
def _filter(work: Array, spectrum: Array) -> Vector:
    """Turn the noisy blocks in the first half of `work` into filtered ones, and return their weights."""
    size = SIDE * SIDE
    for first in range(0, 2 * size, size):
        for n in range(SIDE):
            dct(work, first + SIDE * n, 1)
        for n in range(SIDE):
            dct(work, first + n, SIDE)
    constant = load(work, size, 0)
    store(work, 0, 0, constant)
    passed = constant * 0 + 1
    for n in range(1, size):
        pilot = load(work, size + n, 0)
        gain = pilot * pilot / (pilot * pilot + spectrum[n])
        store(work, n, 0, load(work, n, 0) * gain)
        passed += gain * gain * spectrum[n]
    for n in range(SIDE):
        inverse_dct(work, n, SIDE)
    for n in range(SIDE):
        inverse_dct(work, SIDE * n, 1)
    return 1 / passed


@kernel
def wiener(
    noisy: Array, pilot: Array, spectrum: Array, window: Array, sums: Array, weights: Array, work: Array
) -> None:
    """Add to `sums` and `weights` the blocks at the offsets `(n, 3 n % 8)`.

    None starts in the last 8 rows or columns. `spectrum` has each coefficient's noise variance, with a mean of 1.
    """
    height, count = noisy.shape[0] // SIDE, noisy.shape[1] - 1
    mode = flush_denormals()
    for top in range(height - SIDE):
        left = 3 * top % SIDE
        for j in range(0, count, LANES):
            for n in range(SIDE * SIDE):
                i, k = place(top, left, j, n)
                store(work, n, 0, load(noisy, i, k))
                store(work, SIDE * SIDE + n, 0, load(pilot, i, k))
            weight = before(_filter(work, spectrum), j, count)
            for n in range(SIDE * SIDE):
                i, k = place(top, left, j, n)
                share = weight * window[n]
                store(sums, i, k, load(sums, i, k) + load(work, n, 0) * share)
                store(weights, i, k, load(weights, i, k) + share)
    restore_mode(mode)
