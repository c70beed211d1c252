"""Telling unsigned values that were stored in a signed type, where the brighter half has wrapped around."""

import numpy as np

from tvstokes_mpi.workspace import Array

JUMP = 0.75  # of a type's range

_FEWEST = 4  # jumps, which a few bad pixels could make


def unsigned_type(dtype: np.dtype) -> np.dtype:
    """The unsigned type of the same size."""
    return np.dtype(dtype.str.replace("i", "u"))


def seem_unsigned(rows: Array) -> bool:
    """Neighbours rarely differ by most of a type's range. Read with the wrong sign, they do so often."""
    as_unsigned = _jumps(rows.view(unsigned_type(rows.dtype)))
    return _jumps(rows) > 4 * as_unsigned + _FEWEST


def _jumps(rows: Array) -> int:
    steps = np.abs(np.diff(rows.astype(np.float64)))
    return int(np.count_nonzero(steps > JUMP * 2.0 ** (8 * rows.dtype.itemsize)))
