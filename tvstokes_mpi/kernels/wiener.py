"""An empirical Wiener filter in overlapping blocks: squares of 8 or 16 pixels a side, or `DEPTH` slices of them.

It works on contiguous copies of a part of the image. A plane is one slice. A volume's slices go round a ring.
"""

import numpy as np

from tvstokes_mpi.kernels.cosines import dct_of_square, dct_through_slices, inverse_of_square, inverse_through_slices
from tvstokes_mpi.kernels.jit import inline, kernel
from tvstokes_mpi.kernels.lanes import HALF, before, flush_denormals, load_half, restore_mode, store_half, total
from tvstokes_mpi.workspace import Array, aligned_zeros

DEPTH = 8

_AT_ONCE = 2048  # pixels of the blocks that are filtered together


def new_work(window: Array) -> Array:
    """Return the room that `wiener` works in, for blocks with this window."""
    return aligned_zeros((4, _AT_ONCE // window.size, window.size), window.dtype)


@kernel
def copy_crossings(target: Array, values: Array, slices: Array, rows: Array, columns: Array, factor: float) -> None:
    """`target = factor * values[np.ix_(slices, rows, columns)]`."""
    for z in range(len(slices)):
        for y in range(len(rows)):
            line, copy = values[slices[z], rows[y]], target[z, y]
            for x in range(len(columns)):
                copy[x] = line[np.uintp(columns[x])] * factor  # unsigned, so that it cannot count from the end


@inline
def _place(image: Array, z: int, y: int, x: int) -> int:
    slices, height, width = image.shape
    if z >= slices:
        z -= slices
    return int((z * height + y) * width + x)


@inline
def _transform(image: Array, corner: tuple[int, int, int], depth: int, side: int, block: Array, spare: Array) -> None:
    """Fill the `block` with the DCT of the pixels from a `corner` on."""
    front, top, left = corner
    for z in range(depth):
        dct_of_square(image, _place(image, front + z, top, left), image.shape[2], side, spare, block, z * side * side)
    if depth > 1:
        dct_through_slices(block, side * side)


@inline
def _shrink(seen: Array, guess: Array, spectrum: Array) -> float:
    """Filter the noisy coefficients by the pilot's, and return the block's weight. The mean becomes the pilot's."""
    mean = before(load_half(guess, 0), 0, 1)
    store_half(guess, 0, load_half(guess, 0) - mean)
    passed = mean * 0
    for n in range(0, spectrum.size, HALF):
        pilot, noise = load_half(guess, n), load_half(spectrum, n)
        gain = pilot * pilot / (pilot * pilot + noise)
        store_half(seen, n, load_half(seen, n) * gain)
        passed += gain * gain * noise
    store_half(seen, 0, load_half(seen, 0) + mean)
    return float(1 / (1 + total(passed)))


@inline
def _add_back(
    sums: Array, weights: Array, corner: tuple[int, int, int], side: int, block: Array, spare: Array, window: Array,
    weight: float,
) -> None:  # fmt: skip
    """Transform a block back. Add it to `sums`, and its `weight` times the `window` to `weights`."""
    front, top, left = corner
    if len(window) > 1:
        inverse_through_slices(block, side * side)
    for z in range(len(window)):
        inverse_of_square(block, z * side * side, side, spare)
        for y in range(side):
            for x in range(0, side, HALF):
                n = (z * side + y) * side + x
                at = _place(sums, front + z, top + y, left + x)
                share = load_half(window, n) * weight
                store_half(sums, at, load_half(sums, at) + load_half(block, n) * share)
                store_half(weights, at, load_half(weights, at) + share)


@inline
def _filter_grid(
    noisy: Array, pilot: Array, first: Array, side: int, spectrum: Array, window: Array, sums: Array, weights: Array,
    work: Array,
) -> None:  # fmt: skip
    """Take several blocks through each phase together, so that the processor can overlap their work."""
    _, height, width = noisy.shape
    seen, guess, spare, block_weights = work[0], work[1], work[2, 0], work[3, :, 0]
    for top in range(first[1], height - side + 1, side):
        for left in range(first[2], width - side + 1, side * len(seen)):
            count = min(len(seen), (width - left) // side)
            for k in range(2):
                for n in range(count):
                    corner = first[0], top, left + n * side
                    _transform(pilot if k else noisy, corner, len(window), side, work[k, n], spare)
            for n in range(count):
                block_weights[n] = _shrink(seen[n], guess[n], spectrum)
            for n in range(count):
                corner = first[0], top, left + n * side
                _add_back(sums, weights, corner, side, seen[n], spare, window, block_weights[n])


@kernel
def wiener(
    noisy: Array, pilot: Array, corners: Array, spectrum: Array, window: Array, sums: Array, weights: Array, work: Array
) -> None:
    """Filter one layer of blocks of each grid, and add them to `sums` and `weights`.

    A row of `corners` is where a grid's first block begins. The `window` has a block's shape. `spectrum` has each
    coefficient's noise variance, with a mean of 1, by z, x and y. `work` is from `new_work`.
    """
    mode = flush_denormals()
    for first in corners:  # outermost, so that the order of a pixel's terms does not depend on where the part begins
        if window.shape[1] == 8:  # as a constant, the side unrolls the loops
            _filter_grid(noisy, pilot, first, 8, spectrum, window, sums, weights, work)
        else:
            _filter_grid(noisy, pilot, first, 16, spectrum, window, sums, weights, work)
    restore_mode(mode)
