"""The inverse Laplacian of a volume on one rank, by the three-dimensional DCT."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tvstokes_mpi.noise.patches import dct_matrix
from tvstokes_mpi.system.fft import scipy_fft
from tvstokes_mpi.system.threads import Threads
from tvstokes_mpi.workspace import Array

_LONGEST_MATRIX = 640  # up to which a product with the DCT's matrix beats an FFT of a length with a large prime


def invert_laplacian(volume: Array, weights: Array, threads: Threads) -> None:
    """`volume = pinv(div grad) volume`, where each axis's differences have their weight."""
    z, y, x = (
        (-((2 * w * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2)).astype(volume.dtype)
        for w, n in zip(weights, volume.shape, strict=True)
    )
    in_slice = np.add.outer(y, x)
    across, down, along = (
        _transform(length, axis, volume.dtype) for length, axis in zip(volume.shape, (0, 0, 1), strict=True)
    )

    def in_plane(each: Array, inverse: bool) -> None:
        down(each, inverse)
        along(each, inverse)

    def through_slices(row: int) -> None:
        sheet, eigenvalues = volume[:, row], np.add.outer(z, in_slice[row])
        across(sheet, False)
        if row == 0:
            eigenvalues[0, 0] = -np.inf  # the constant has no inverse
        sheet /= eigenvalues
        across(sheet, True)

    threads.map(lambda each: in_plane(each, False), volume)
    threads.map(through_slices, range(volume.shape[1]))
    threads.map(lambda each: in_plane(each, True), volume)


def _transform(length: int, axis: int, dtype: np.dtype[Any]) -> Callable[[Array, bool], None]:
    """The DCT, or on request its inverse, along an axis of a plane and in place."""
    fft = scipy_fft()

    def by_fft(plane: Array, inverse: bool) -> None:
        result = (fft.idct if inverse else fft.dct)(plane, axis=axis, norm="ortho", overwrite_x=True)
        if not np.may_share_memory(result, plane):
            plane[:] = result

    if length > _LONGEST_MATRIX or fft.next_fast_len(length) == length:
        return by_fft
    forward = dct_matrix(length).astype(dtype)

    def by_matrix(plane: Array, inverse: bool) -> None:
        matrix = forward.T if inverse else forward
        plane[:] = plane @ matrix.T if axis else matrix @ plane

    return by_matrix
