"""The orthonormal DCT-II of a square whose `side` is 8 or 16, and of a block of 8 such slices.

A vector is 8 pixels of a row. So a transform down the columns is plain arithmetic on vectors, and one along the rows
is the same after transposing. Places count through an array as if it were flat. `spare` has room for a square.
"""

import math

import numpy as np

from tvstokes_mpi.kernels.jit import inline
from tvstokes_mpi.kernels.lanes import HALF, Vector, load_half, store_half, transposed
from tvstokes_mpi.workspace import Array

_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (math.cos(n * math.pi / 16) / 2 for n in range(1, 8))
_HALF_ROOT = math.sqrt(0.5)
# The odd half of the DCT of 16, which is its own transpose.
_ODD_OF_16 = np.cos(np.pi / 32 * np.outer(np.arange(1, 16, 2), np.arange(1, 16, 2))) / math.sqrt(8)

Eight = tuple[Vector, ...]


@inline
def dct_of_square(image: Array, at: int, width: int, side: int, spare: Array, target: Array, first: int) -> None:
    """Transform the square that begins `at` a place of an image with that `width`, into the `target` from `first` on.

    The result is transposed: it has a row for each frequency along x.
    """
    for x in range(0, side, HALF):
        front = _take(image, at + x, width)
        if side == 8:
            _put(target, first, side, _forward(transposed(_forward(front))))
        else:
            _put_dct_of_16(spare, x, front, _take(image, at + x + 8 * width, width))
    if side == 16:
        for y in range(0, side, HALF):
            front, back = _take(spare, y * side, side), _take(spare, y * side + 8, side)
            _put_dct_of_16(target, first + y, transposed(front), transposed(back))


@inline
def inverse_of_square(source: Array, first: int, side: int, spare: Array) -> None:
    """Undo `dct_of_square`, in place."""
    if side == 8:
        _put(source, first, side, _backward(transposed(_backward(_take(source, first, side)))))
        return
    for y in range(0, side, HALF):
        front, back = _inverse_of_16(source, first + y)
        _put(spare, y * side, side, transposed(front))
        _put(spare, y * side + 8, side, transposed(back))
    for x in range(0, side, HALF):
        front, back = _inverse_of_16(spare, x)
        _put(source, first + x, side, front)
        _put(source, first + x + 8 * side, side, back)


@inline
def dct_through_slices(block: Array, area: int) -> None:
    """Transform a block of 8 slices along its first axis, in place."""
    for n in range(0, area, HALF):
        _put(block, n, area, _forward(_take(block, n, area)))


@inline
def inverse_through_slices(block: Array, area: int) -> None:
    for n in range(0, area, HALF):
        _put(block, n, area, _backward(_take(block, n, area)))


@inline
def _put_dct_of_16(square: Array, at: int, front: Eight, back: Eight) -> None:
    """The even frequencies are the DCT of 8 sums, and the odd ones come from 8 differences."""
    mirrored = _reversed(back)
    _put(square, at, 32, _scaled(_forward(_sums(front, mirrored)), _HALF_ROOT))
    _put(square, at + 16, 32, _odd_of_16(_differences(front, mirrored)))


@inline
def _inverse_of_16(square: Array, at: int) -> tuple[Eight, Eight]:
    even = _scaled(_backward(_take(square, at, 32)), _HALF_ROOT)
    odd = _odd_of_16(_take(square, at + 16, 32))
    return _sums(even, odd), _reversed(_differences(even, odd))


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
def _reversed(x: Eight) -> Eight:
    return x[7], x[6], x[5], x[4], x[3], x[2], x[1], x[0]


@inline
def _take(values: Array, at: int, step: int) -> Eight:
    return (
        load_half(values, at), load_half(values, at + step), load_half(values, at + 2 * step),
        load_half(values, at + 3 * step), load_half(values, at + 4 * step), load_half(values, at + 5 * step),
        load_half(values, at + 6 * step), load_half(values, at + 7 * step),
    )  # fmt: skip


@inline
def _put(values: Array, at: int, step: int, vectors: Eight) -> None:
    for n in range(8):
        store_half(values, at + n * step, vectors[n])
