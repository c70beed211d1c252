"""A checksum of a plane that is the sum of those of its tiles, however the plane is cut."""

import numpy as np

from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.workspace import Array

# Odd constants with well-mixed bits. They are part of the checkpoint format.
_ROW, _COLUMN, _MIX = (np.uint64(n) for n in (0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93))


def digest(values: Array, box: Box) -> Array:
    """The share of the pixels in `box`, as one uint64 in an array. Shares add up modulo 2^64."""
    rows, columns = (np.arange(span.start, span.stop, dtype=np.uint64) for span in box)
    mixed = values.astype(np.float64).view(np.uint64) + (rows * _ROW)[:, None] + columns * _COLUMN
    for _ in range(2):
        mixed ^= mixed >> np.uint64(32)
        mixed *= _MIX
    return mixed.sum(dtype=np.uint64, keepdims=True).ravel()
