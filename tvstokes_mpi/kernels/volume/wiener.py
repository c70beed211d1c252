"""The empirical Wiener filter in overlapping blocks of 8 slices, on volumes whose slices are folded as in 2-D."""

from tvstokes_mpi.kernels.cosines import dct, inverse_dct
from tvstokes_mpi.kernels.jit import kernel
from tvstokes_mpi.kernels.lanes import before, flush_denormals, restore_mode
from tvstokes_mpi.kernels.wiener import add_square, shrink, take_square
from tvstokes_mpi.workspace import LANES, Array

DEPTH = 8


@kernel
def wiener(
    noisy: Array, pilot: Array, side: int, across: int, offsets: Array, spectrum: Array, window: Array, sums: Array,
    weights: Array, work: Array,
) -> None:  # fmt: skip
    """Add to `sums` and `weights` the blocks at each row of `offsets`, along z, y and x.

    None starts in the last `DEPTH` slices. The other arguments are as in 2-D.
    """
    area = side * side
    depth, count = noisy.shape[0] // area, noisy.shape[1] - across - 1
    mode = flush_denormals()
    for corner in range(0, depth - DEPTH, DEPTH):
        for offset in offsets:
            front, top, left = corner + offset[0], offset[1], offset[2]
            for j in range(0, count, LANES):
                for half in range(2):
                    image = pilot if half else noisy
                    first = half * DEPTH * area
                    for z in range(DEPTH):
                        take_square(image, front + z, top, left, j, side, across, work, first + z * area)
                    for n in range(area):
                        dct(work, first + n, area, DEPTH)
                weight = before(shrink(work, spectrum), j, count)
                for n in range(area):
                    inverse_dct(work, n, area, DEPTH)
                for z in range(DEPTH):
                    add_square(sums, weights, front + z, top, left, j, side, across, work, z * area, window, weight)
    restore_mode(mode)
