"""An empirical Wiener filter in overlapping square blocks, whose `side` is 8 or 16.

The images are *folded*: pixel `[y, x]` lies at `[side y + x % side, x // side]`. A vector then holds the same pixel of
neighbouring blocks, at any offset of the blocks, and both halves of the DCT are plain arithmetic on vectors.
"""

from tvstokes_mpi.kernels.cosines import dct, inverse_dct
from tvstokes_mpi.kernels.jit import inline, kernel
from tvstokes_mpi.kernels.lanes import Vector, before, flush_denormals, load, restore_mode, store
from tvstokes_mpi.workspace import LANES, Array


@inline
def _place(row: int, x: int, j: int, side: int) -> tuple[int, int]:
    """Where a folded image has the pixels in this row from column `side j + x` on. `x` is below twice the side."""
    if x < side:
        return side * row + x, j
    return side * row + x - side, j + 1


@inline
def take_square(image: Array, top: int, left: int, j: int, side: int, work: Array, first: int) -> None:
    """Put the DCTs of the blocks in row `top`, from column `side j + left` on, into `work` from row `first` on."""
    for y in range(side):
        for x in range(side):
            i, k = _place(top + y, left + x, j, side)
            store(work, first + side * y + x, 0, load(image, i, k))
    for y in range(side):
        dct(work, first + side * y, 1, side)
    for x in range(side):
        dct(work, first + x, side, side)


@inline
def add_square(
    sums: Array, weights: Array, top: int, left: int, j: int, side: int, work: Array, first: int, window: Array,
    weight: Vector,
) -> None:  # fmt: skip
    """The reverse: add the blocks to `sums`, and their `weight` times the `window` from `first` on to `weights`."""
    for x in range(side):
        inverse_dct(work, first + x, side, side)
    for y in range(side):
        inverse_dct(work, first + side * y, 1, side)
    for y in range(side):
        for x in range(side):
            n = first + side * y + x
            i, k = _place(top + y, left + x, j, side)
            share = weight * window[n]
            store(sums, i, k, load(sums, i, k) + load(work, n, 0) * share)
            store(weights, i, k, load(weights, i, k) + share)


@inline
def shrink(work: Array, spectrum: Array) -> Vector:
    """Filter the noisy coefficients in the first half of `work` by the pilot's in the second. Returns the weights."""
    size = len(spectrum)
    constant = load(work, size, 0)
    store(work, 0, 0, constant)
    passed = constant * 0 + 1
    for n in range(1, size):
        pilot = load(work, size + n, 0)
        gain = pilot * pilot / (pilot * pilot + spectrum[n])
        store(work, n, 0, load(work, n, 0) * gain)
        passed += gain * gain * spectrum[n]
    return 1 / passed


@kernel
def wiener(
    noisy: Array, pilot: Array, side: int, offsets: Array, spectrum: Array, window: Array, sums: Array, weights: Array,
    work: Array,
) -> None:  # fmt: skip
    """Add to `sums` and `weights` the blocks at each row of `offsets`, along y and x.

    None starts in the last `side` rows or columns. `spectrum` has each coefficient's noise variance, with a mean of 1.
    `work` has two rows for each coefficient, of one vector.
    """
    height, count = noisy.shape[0] // side, noisy.shape[1] - 1
    mode = flush_denormals()
    for corner in range(0, height - side, side):
        for offset in offsets:
            top, left = corner + offset[0], offset[1]
            for j in range(0, count, LANES):
                for half in range(2):
                    take_square(pilot if half else noisy, top, left, j, side, work, half * side * side)
                weight = before(shrink(work, spectrum), j, count)
                add_square(sums, weights, top, left, j, side, work, 0, window, weight)
    restore_mode(mode)
