"""From a grid to one of half the size, and back. Both kernels serve planes and volumes.

Row `i` of the result comes from the rows `sources[i]`, so the caller says how the other axes are coarsened.
"""

from tvstokes_mpi.kernels.jit import inline, kernel
from tvstokes_mpi.kernels.lanes import Vector, before, load, pair_sums, repeated, store
from tvstokes_mpi.workspace import LANES, Array


@kernel
def bin_pixels(coarse: Array, fine: Array, sources: Array, factor: float, rows: tuple[int, int]) -> None:
    """`coarse[i, j] = factor * sum(fine[sources[i], 2 j : 2 j + 2])`. An odd last column counts twice."""
    width, last = coarse.shape[1], fine.shape[1] - 1
    for i in range(rows[0], rows[1]):
        for j in range(0, width, LANES):
            second = min(2 * j + LANES, last)  # beyond the last column, any values will do
            sums = load(coarse, i, j) * 0
            for n in range(sources.shape[1]):
                sums += pair_sums(load(fine, sources[i, n], 2 * j), load(fine, sources[i, n], second))
            store(coarse, i, j, before(sums * factor, j, width))
        if 2 * (width - 1) == last:
            coarse[i, width - 1] = 0
            for n in range(sources.shape[1]):
                coarse[i, width - 1] += 2 * factor * fine[sources[i, n], last]


@inline
def _enlarged_at(coarse: Array, i: int, j: int) -> Vector:
    """Load a vector from a coarse row as if each of its pixels stood twice."""
    return repeated(load(coarse, i, j >> 1), j & 1 == 1)


@kernel
def enlarge(
    fine: Array, coarse: Array, sources: Array, columns: tuple[int, int], stop: int, rows: tuple[int, int]
) -> None:
    """`fine[i, j]` is the mean of the two `coarse[sources[i, n], (columns[n] + j) // 2]`, and 0 from column `stop` on.

    The index -1 reaches the margin's zeros.
    """
    for i in range(rows[0], rows[1]):
        for j in range(0, fine.shape[1], LANES):
            first = _enlarged_at(coarse, sources[i, 0], columns[0] + j)
            second = _enlarged_at(coarse, sources[i, 1], columns[1] + j)
            store(fine, i, j, before((first + second) * 0.5, j, stop))
