"""Into and out of the layout that the Wiener filter works in. A plane counts as a volume of one slice.

A slice is cut into squares with one `side`, which are numbered row by row, with `across` in each row. A *folded* array
has a column for each square, and a row for each slice and each place in a square. A vector then holds the same pixel of
consecutive squares, so that no lane is idle, however narrow the image.

The innermost loops have unsigned indices, for which Numba need not ask whether they count from the end.
"""

import numpy as np

from tvstokes_mpi.kernels.jit import kernel
from tvstokes_mpi.workspace import Array


@kernel
def fold(folded: Array, values: Array, slices: Array, rows: Array, columns: Array, side: int, factor: float) -> None:
    """Fold the `values` at the crossings of these indices, times a factor. Rows and columns make whole squares."""
    across = len(columns) // side
    for z in range(len(slices)):
        for y in range(len(rows)):
            line = values[slices[z], rows[y]]
            first = y // side * across
            for x in range(side):
                target = folded[(z * side + y % side) * side + x, first:]
                for square in range(across):
                    target[np.uintp(square)] = line[np.uintp(columns[np.uintp(square * side + x)])] * factor


@kernel
def unfold(
    result: Array, sums: Array, weights: Array, corner: tuple[int, int, int], side: int, across: int, factor: float
) -> None:
    """Set the `result` to `factor * sums / weights`, from a `corner` of the unfolded arrays on."""
    depth, height, width = result.shape
    for z in range(depth):
        for y in range(height):
            line = result[z, y]
            row = ((corner[0] + z) * side + (corner[1] + y) % side) * side
            for x in range(min(side, width)):
                place = row + (corner[2] + x) % side
                first = (corner[1] + y) // side * across + (corner[2] + x) // side
                above, below = sums[place, first:], weights[place, first:]
                for square in range(np.uintp((width - x + side - 1) // side)):
                    line[np.uintp(x + square * side)] = above[square] / below[square] * factor
