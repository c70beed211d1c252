"""The discrete operators of the paper, with h = 1. Arrays are `[y, x]`; vector fields are `(x, y)`."""

import numpy as np

from tvstokes_mpi.workspace import Array


def grad(d: Array) -> Array:
    """Forward differences, zero in the last column and the last row."""
    result = np.zeros((2, *d.shape), d.dtype)
    np.subtract(d[:, 1:], d[:, :-1], out=result[0, :, :-1])
    np.subtract(d[1:], d[:-1], out=result[1, :-1])
    return result


def div(x: Array, y: Array) -> Array:
    """The negative adjoint of `grad`."""
    result = x.copy()
    result[:, -1] = 0
    result[:, 1:] -= x[:, :-1]
    result[:-1] += y[:-1]
    result[1:] -= y[:-1]
    return result


def tau0(d0: Array) -> Array:
    """The tangent field of an image, on the grid that is one row and one column larger."""
    e = np.pad(d0, 1, mode="edge")
    return np.array([e[:-1, 1:] - e[1:, 1:], e[1:, 1:] - e[1:, :-1]])


def g(tau_y: Array, before: Array) -> Array:
    """The image whose backward difference along x is `tau_y`, given each row's sum `before` these columns."""
    return np.cumsum(tau_y, axis=1, dtype=np.float64) + before[:, None]


def sigma(size: int, frequencies: range) -> Array:
    """The paper's sigma: `-sigma^2` are the eigenvalues of `div grad` along an axis of this size."""
    return 2 * np.sin(np.arange(frequencies.start, frequencies.stop) * (np.pi / (2 * size)))
