"""The orthonormal DCT-II of 8 or 16 vectors, in place. They are the rows `i`, `i + step` and so on of a work array."""

import math

import numpy as np

from tvstokes_mpi.kernels.jit import inline
from tvstokes_mpi.kernels.lanes import Vector, load, store
from tvstokes_mpi.workspace import Array

_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (math.cos(n * math.pi / 16) / 2 for n in range(1, 8))
_HALF_ROOT = math.sqrt(0.5)
# The odd half of the DCT of 16, which is its own transpose.
_ODD_OF_16 = np.cos(np.pi / 32 * np.outer(np.arange(1, 16, 2), np.arange(1, 16, 2))) / math.sqrt(8)

Eight = tuple[Vector, ...]


@inline
def dct(work: Array, i: int, step: int, length: int) -> None:
    """Apply the DCT in place.

    Of 16 values, the even frequencies are the DCT of 8 sums, and the odd ones come from 8 differences.
    """
    if length == 8:
        _put(work, i, step, _forward(_take(work, i, step)))
        return
    front = _take(work, i, step)
    back = _take(work, i + 15 * step, -step)
    _put(work, i, 2 * step, _scaled(_forward(_sums(front, back)), _HALF_ROOT))
    _put(work, i + step, 2 * step, _odd_of_16(_differences(front, back)))


@inline
def inverse_dct(work: Array, i: int, step: int, length: int) -> None:
    if length == 8:
        _put(work, i, step, _backward(_take(work, i, step)))
        return
    even = _scaled(_backward(_take(work, i, 2 * step)), _HALF_ROOT)
    odd = _odd_of_16(_take(work, i + step, 2 * step))
    _put(work, i, step, _sums(even, odd))
    _put(work, i + 15 * step, -step, _differences(even, odd))


@inline
def _forward(x: Eight) -> Eight:
    a, b, c, d = x[0] + x[7], x[1] + x[6], x[2] + x[5], x[3] + x[4]
    y1, y3, y5, y7 = _odd_of_8(x[0] - x[7], x[1] - x[6], x[2] - x[5], x[3] - x[4])
    y0, y4 = (a + d + (b + c)) * _C4, (a + d - (b + c)) * _C4
    return y0, y1, (a - d) * _C2 + (b - c) * _C6, y3, y4, y5, (a - d) * _C6 - (b - c) * _C2, y7


@inline
def _backward(y: Eight) -> Eight:
    outer, inner = (y[0] + y[4]) * _C4, (y[0] - y[4]) * _C4
    first, second = y[2] * _C2 + y[6] * _C6, y[2] * _C6 - y[6] * _C2
    a, b, c, d = outer + first, inner + second, inner - second, outer - first
    p, q, r, s = _odd_of_8(y[1], y[3], y[5], y[7])
    return a + p, b + q, c + r, d + s, d - s, c - r, b - q, a - p


@inline
def _odd_of_8(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, ...]:
    """Return the odd frequencies of a DCT of 8 values, from their 4 differences. The matrix is its own transpose."""
    return (
        a * _C1 + b * _C3 + c * _C5 + d * _C7,
        a * _C3 - b * _C7 - c * _C1 - d * _C5,
        a * _C5 - b * _C1 + c * _C7 + d * _C3,
        a * _C7 - b * _C5 + c * _C3 - d * _C1,
    )


@inline
def _odd_of_16(x: Eight) -> Eight:
    return _row(x, 0), _row(x, 1), _row(x, 2), _row(x, 3), _row(x, 4), _row(x, 5), _row(x, 6), _row(x, 7)


@inline
def _row(x: Eight, k: int) -> Vector:
    total = x[0] * _ODD_OF_16[k, 0]
    for n in range(1, 8):
        total += x[n] * _ODD_OF_16[k, n]
    return total


@inline
def _sums(a: Eight, b: Eight) -> Eight:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4], a[5] + b[5], a[6] + b[6], a[7] + b[7]


@inline
def _differences(a: Eight, b: Eight) -> Eight:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3], a[4] - b[4], a[5] - b[5], a[6] - b[6], a[7] - b[7]


@inline
def _scaled(x: Eight, by: float) -> Eight:
    return x[0] * by, x[1] * by, x[2] * by, x[3] * by, x[4] * by, x[5] * by, x[6] * by, x[7] * by


@inline
def _take(work: Array, i: int, step: int) -> Eight:
    return (
        load(work, i, 0), load(work, i + step, 0), load(work, i + 2 * step, 0), load(work, i + 3 * step, 0),
        load(work, i + 4 * step, 0), load(work, i + 5 * step, 0), load(work, i + 6 * step, 0),
        load(work, i + 7 * step, 0),
    )  # fmt: skip


@inline
def _put(work: Array, i: int, step: int, values: Eight) -> None:
    for n in range(8):
        store(work, i + n * step, 0, values[n])
