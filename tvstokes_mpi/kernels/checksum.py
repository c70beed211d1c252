"""The sum of a hash of every pixel and its place. Unlike the other kernels, it takes any contiguous array."""

import numpy as np

from tvstokes_mpi.kernels.jit import kernel
from tvstokes_mpi.workspace import Array

# Odd constants with well-mixed bits. They are part of the checkpoint format.
ROW, COLUMN, MIX = (np.uint64(n) for n in (0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93))
HALF = np.uint64(32)


@kernel
def checksum(bits: Array, top: int, left: int) -> np.uint64:
    """`bits` are uint64, and their first lies in row `top` and column `left` of the plane."""
    total = np.uint64(0)
    for i in range(bits.shape[0]):
        row = np.uint64(top + i) * ROW
        for j in range(bits.shape[1]):
            mixed = bits[i, j] + row + np.uint64(left + j) * COLUMN
            mixed = (mixed ^ (mixed >> HALF)) * MIX
            total += (mixed ^ (mixed >> HALF)) * MIX
    return total
