"""An empirical Wiener filter in overlapping square blocks, whose `side` is 8 or 16.

The images are folded as `folding.py` says. So a vector holds the same pixel of consecutive blocks, at any offset of the
blocks, and both halves of the DCT are plain arithmetic on vectors. A block that starts in the last square of a row
wraps round to the first of the next, so the result is valid only one square in from the rim.
"""

from tvstokes_mpi.kernels.cosines import dct, inverse_dct
from tvstokes_mpi.kernels.jit import inline, kernel
from tvstokes_mpi.kernels.lanes import Vector, before, flush_denormals, load, restore_mode, store
from tvstokes_mpi.workspace import LANES, Array


@inline
def _place(z: int, y: int, x: int, j: int, side: int, across: int) -> tuple[int, int]:
    """Return where the pixel is that lies `y` and `x` from the corner of square `j`. Both are below twice the side."""
    if y >= side:
        y -= side
        j += across
    if x >= side:
        x -= side
        j += 1
    return (z * side + y) * side + x, j


@inline
def take_square(
    image: Array, z: int, top: int, left: int, j: int, side: int, across: int, work: Array, first: int
) -> None:
    """Put the DCTs of the blocks at this offset from the squares from `j` on into `work`, from row `first` on."""
    for y in range(side):
        for x in range(side):
            i, k = _place(z, top + y, left + x, j, side, across)
            store(work, first + side * y + x, 0, load(image, i, k))
    for y in range(side):
        dct(work, first + side * y, 1, side)
    for x in range(side):
        dct(work, first + x, side, side)


@inline
def add_square(
    sums: Array, weights: Array, z: int, top: int, left: int, j: int, side: int, across: int, work: Array, first: int,
    window: Array, weight: Vector,
) -> None:  # fmt: skip
    """The reverse: add the blocks to `sums`, and their `weight` times the `window` from `first` on to `weights`."""
    for x in range(side):
        inverse_dct(work, first + x, side, side)
    for y in range(side):
        inverse_dct(work, first + side * y, 1, side)
    for y in range(side):
        for x in range(side):
            n = first + side * y + x
            i, k = _place(z, top + y, left + x, j, side, across)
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
    noisy: Array, pilot: Array, side: int, across: int, offsets: Array, spectrum: Array, window: Array, sums: Array,
    weights: Array, work: Array,
) -> None:  # fmt: skip
    """Add to `sums` and `weights` the blocks at each row of `offsets`, along y and x.

    None starts in the last `across + 1` squares, and the arrays have room for a vector beyond their end. `spectrum`
    has each coefficient's noise variance, with a mean of 1. `work` has two rows for each coefficient, of one vector.
    """
    count = noisy.shape[1] - across - 1
    mode = flush_denormals()
    for offset in offsets:  # outermost, so that the order of a pixel's terms does not depend on its square's number
        top, left = offset[0], offset[1]
        for j in range(0, count, LANES):
            for half in range(2):
                take_square(pilot if half else noisy, 0, top, left, j, side, across, work, half * side * side)
            weight = before(shrink(work, spectrum), j, count)
            add_square(sums, weights, 0, top, left, j, side, across, work, 0, window, weight)
    restore_mode(mode)
