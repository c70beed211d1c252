"""The orthonormal DCT-II along the last axis, and the sizes in which it is applied."""

import numpy as np

from tvstokes_mpi.system.fft import scipy_fft
from tvstokes_mpi.workspace import Array

_STRIP_PIXELS = 1 << 16
_ROWS_AT_ONCE = 4  # SciPy's FFT is vectorised across this many rows


def dct(rows: Array) -> Array:
    """The transform. It may overwrite its argument."""
    return np.asarray(scipy_fft().dct(rows, norm="ortho", overwrite_x=True))


def idct(rows: Array) -> Array:
    """The inverse transform. It may overwrite its argument."""
    return np.asarray(scipy_fft().idct(rows, norm="ortho", overwrite_x=True))


def fast_length(width: int) -> int:
    """The least length from `width` on whose transform is fast."""
    return int(scipy_fft().next_fast_len(width, real=True))


def strip_height(length: int) -> int:
    """How many rows of this length one rank transforms at a time."""
    return max(_STRIP_PIXELS // length // _ROWS_AT_ONCE, 1) * _ROWS_AT_ONCE


def cosines(length: int, frequencies: range, column: int) -> Array:
    """The transform of a unit in that column."""
    k = np.arange(frequencies.start, frequencies.stop)
    return np.sqrt(np.where(k == 0, 1, 2) / length) * np.cos(
        np.pi / (2 * length) * (k * (2 * column + 1) % (4 * length))
    )
