"""The inverse Laplacian of a volume on one rank, by the three-dimensional DCT."""

import numpy as np

from tvstokes_mpi.noise.patches import dct_matrix
from tvstokes_mpi.workspace import Array

_LONGEST_MATRIX = 640  # up to which a product with the DCT's matrix beats an FFT of a length with a large prime


def invert_laplacian(volume: Array, weights: Array) -> None:
    """`volume = pinv(div grad) volume`, where each axis's differences have their weight."""
    z, y, x = (
        (-((2 * w * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2)).astype(volume.dtype)
        for w, n in zip(weights, volume.shape, strict=True)
    )
    in_slice = np.add.outer(y, x)
    for axis in range(3):
        _transform(volume, axis, inverse=False)
    in_slice[0, 0] = -np.inf  # the constant has no inverse
    volume[0] /= in_slice
    in_slice[0, 0] = 0
    for coefficients, across in zip(volume[1:], z[1:], strict=True):
        coefficients /= in_slice + across
    for axis in range(3):
        _transform(volume, axis, inverse=True)


def _transform(volume: Array, axis: int, inverse: bool) -> None:
    """In place, and a slice at a time where that would take a copy."""
    from scipy import fft

    length = volume.shape[axis]
    slices = volume.swapaxes(0, 1) if axis == 0 else volume
    if length <= _LONGEST_MATRIX and fft.next_fast_len(length) != length:
        matrix = dct_matrix(length).astype(volume.dtype)
        matrix = matrix.T if inverse else matrix
        for each in slices:
            each[:] = each @ matrix.T if axis == 2 else matrix @ each
        return
    for each in slices:
        result = (fft.idct if inverse else fft.dct)(each, axis=axis // 2, norm="ortho", overwrite_x=True)
        if not np.may_share_memory(result, each):
            each[:] = result
