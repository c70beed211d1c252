"""The empirical Wiener filter in overlapping blocks of 8 slices, on volumes whose slices are folded as in 2-D."""

from tvstokes_mpi.kernels.cosines import dct, inverse_dct
from tvstokes_mpi.kernels.jit import kernel
from tvstokes_mpi.kernels.lanes import before, flush_denormals, restore_mode
from tvstokes_mpi.kernels.wiener import add_square, shrink, take_square
from tvstokes_mpi.workspace import LANES, Array

DEPTH = 8


@kernel
def wiener(
    noisy: Array, pilot: Array, height: int, side: int, offsets: Array, spectrum: Array, window: Array, sums: Array,
    weights: Array, work: Array,
) -> None:  # fmt: skip
    """Add to `sums` and `weights` the blocks at each row of `offsets`, along z, y and x.

    None starts within the last block's length of any axis. The other arguments are as in 2-D.
    """
    depth, count = noisy.shape[0] // (side * height), noisy.shape[1] - 1
    area = side * side
    mode = flush_denormals()
    for front in range(0, depth - DEPTH, DEPTH):
        for top in range(0, height - side, side):
            for offset in offsets:
                corner, left = (front + offset[0]) * height + top + offset[1], offset[2]
                for j in range(0, count, LANES):
                    for half in range(2):
                        image = pilot if half else noisy
                        first = half * DEPTH * area
                        for z in range(DEPTH):
                            take_square(image, corner + z * height, left, j, side, work, first + z * area)
                        for n in range(area):
                            dct(work, first + n, area, DEPTH)
                    weight = before(shrink(work, spectrum), j, count)
                    for n in range(area):
                        inverse_dct(work, n, area, DEPTH)
                    for z in range(DEPTH):
                        add_square(sums, weights, corner + z * height, left, j, side, work, z * area, window, weight)
    restore_mode(mode)
