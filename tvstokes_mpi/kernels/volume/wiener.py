"""The empirical Wiener filter in overlapping blocks of 8 x 8 x 8, on volumes whose slices are folded as in 2-D."""

from tvstokes_mpi.kernels.jit import inline, kernel
from tvstokes_mpi.kernels.lanes import Vector, before, flush_denormals, load, restore_mode, store
from tvstokes_mpi.kernels.wiener import SIDE, dct, inverse_dct, place
from tvstokes_mpi.workspace import LANES, Array

AREA, SIZE = SIDE**2, SIDE**3
WORK_SHAPE = (2 * SIZE, LANES)


@inline
def _filter(work: Array, spectrum: Array) -> Vector:
    """Turn the noisy blocks in the first half of `work` into filtered ones, and return their weights."""
    for first in range(0, 2 * SIZE, AREA):
        for n in range(SIDE):
            dct(work, first + SIDE * n, 1)
        for n in range(SIDE):
            dct(work, first + n, SIDE)
    for n in range(2 * AREA):
        dct(work, n // AREA * SIZE + n % AREA, AREA)
    constant = load(work, SIZE, 0)
    store(work, 0, 0, constant)
    passed = constant * 0 + 1
    for n in range(1, SIZE):
        pilot, variance = load(work, SIZE + n, 0), spectrum[n % AREA]
        gain = pilot * pilot / (pilot * pilot + variance)
        store(work, n, 0, load(work, n, 0) * gain)
        passed += gain * gain * variance
    for n in range(AREA):
        inverse_dct(work, n, AREA)
    for first in range(0, SIZE, AREA):
        for n in range(SIDE):
            inverse_dct(work, first + n, SIDE)
        for n in range(SIDE):
            inverse_dct(work, first + SIDE * n, 1)
    return 1 / passed


@kernel
def wiener(
    noisy: Array, pilot: Array, height: int, offsets: Array, spectrum: Array, window: Array, sums: Array,
    weights: Array, work: Array,
) -> None:  # fmt: skip
    """Add to `sums` and `weights` the blocks at each row of `offsets`, along z, y and x.

    None starts in the last 8 of any axis. `spectrum` is that of a slice's noise, which differs from slice to slice.
    """
    depth, count = noisy.shape[0] // (SIDE * height), noisy.shape[1] - 1
    mode = flush_denormals()
    for front in range(0, depth - SIDE, SIDE):
        for top in range(0, height - SIDE, SIDE):
            for offset in offsets:
                corner, left = (front + offset[0]) * height + top + offset[1], offset[2]
                for j in range(0, count, LANES):
                    for z in range(SIDE):
                        for n in range(AREA):
                            i, k = place(corner + z * height, left, j, n)
                            store(work, z * AREA + n, 0, load(noisy, i, k))
                            store(work, SIZE + z * AREA + n, 0, load(pilot, i, k))
                    weight = before(_filter(work, spectrum), j, count)
                    for z in range(SIDE):
                        for n in range(AREA):
                            i, k = place(corner + z * height, left, j, n)
                            share = weight * window[z * AREA + n]
                            store(sums, i, k, load(sums, i, k) + load(work, z * AREA + n, 0) * share)
                            store(weights, i, k, load(weights, i, k) + share)
    restore_mode(mode)
