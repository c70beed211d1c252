"""First-order recurrences along the columns of a plane, carried in float64.

`ratio`, `gain`, `weight` and `carry` hold one float64 per column, as made by `row_vector`. `carry` goes in
with the value before the first row visited, and comes out with the value at the last.
"""

from tvstokes_mpi.kernels.jit import kernel
from tvstokes_mpi.kernels.lanes import flush_denormals, load, restore_mode, store, total, wide
from tvstokes_mpi.workspace import LANES, Array

BAND = 4  # rows for which a carry stays in registers


@kernel
def recur(plane: Array, ratio: Array, gain: Array, carry: Array, downward: bool) -> None:
    """Row by row, `row = carry = ratio * carry + gain * row`."""
    height, width = plane.shape
    mode = flush_denormals()
    for first in range(0, height, BAND):
        for j in range(0, width, LANES):
            value = load(carry, 0, j)
            for n in range(first, min(first + BAND, height)):
                i = n if downward else height - 1 - n
                value = value * load(ratio, 0, j) + wide(load(plane, i, j)) * load(gain, 0, j)
                store(plane, i, j, value)
            store(carry, 0, j, value)
    restore_mode(mode)


@kernel
def recur_to_end(plane: Array, ratio: Array, memory: Array, carry: Array, downward: bool) -> None:
    """Row by row, `carry = ratio * carry + row`, but only for the last `memory` rows, which must not grow along x."""
    height, width = plane.shape
    mode = flush_denormals()
    for n in range(height):
        i, j = n if downward else height - 1 - n, 0
        while j < width and memory[0, j] >= height - n:
            store(carry, 0, j, load(carry, 0, j) * load(ratio, 0, j) + wide(load(plane, i, j)))
            j += LANES
    restore_mode(mode)


@kernel
def recur_and_weigh(plane: Array, ratio: Array, weight: Array, carry: Array, downward: bool, sums: Array) -> None:
    """Row by row, `carry = ratio * carry + row`, and `sums[i] += weight . (carry - row / 2)`."""
    height, width = plane.shape
    mode = flush_denormals()
    for n in range(height):
        i = n if downward else height - 1 - n
        weighted = wide(0.0)
        for j in range(0, width, LANES):
            row = wide(load(plane, i, j))
            value = load(carry, 0, j) * load(ratio, 0, j) + row
            store(carry, 0, j, value)
            weighted += (value - row * 0.5) * load(weight, 0, j)
        sums[i] += total(weighted)
    restore_mode(mode)


@kernel
def add_outer(plane: Array, column: Array, row: Array, rows: tuple[int, int]) -> None:
    """`plane += outer(column, row)` in a band of `rows`, with `row` in the plane's type."""
    for i in range(rows[0], rows[1]):
        for j in range(0, plane.shape[1], LANES):
            store(plane, i, j, load(plane, i, j) + load(row, 0, j) * column[i])


@kernel
def write_outers(plane: Array, columns: Array, first: Array, second: Array, rows: tuple[int, int]) -> None:
    """`plane = outer(columns[0], first) + outer(columns[1], second)`, likewise."""
    for i in range(rows[0], rows[1]):
        for j in range(0, plane.shape[1], LANES):
            store(plane, i, j, load(first, 0, j) * columns[0, i] + load(second, 0, j) * columns[1, i])
