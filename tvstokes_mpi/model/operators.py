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


def div_xi(tau_x: Array, tau_y: Array, epsilon: float, aligned: bool) -> Array:
    """The divergence of `xi`, the softened unit normals of `tau`, on the image's grid.

    The paper's normals are backward differences, a pixel away from the forward differences of the
    image that they are paired with. `aligned` takes them from where the image's differences are.
    """
    normal_x, minus_normal_y = (tau_y[:-1, 1:], tau_x[1:, :-1]) if aligned else (tau_y[:-1, :-1], tau_x[:-1, :-1])
    inverse_length = 1 / np.sqrt(normal_x * normal_x + minus_normal_y * minus_normal_y + epsilon)
    return div(normal_x * inverse_length, -minus_normal_y * inverse_length)


def g(tau_y: Array, before: Array) -> Array:
    """The image whose backward difference along x is `tau_y`, given each row's sum `before` these columns."""
    return np.cumsum(tau_y, axis=1, dtype=np.float64) + before[:, None]


def sigma(size: int, frequencies: range) -> Array:
    """The paper's sigma: `-sigma^2` are the eigenvalues of `div grad` along an axis of this size."""
    return 2 * np.sin(np.arange(frequencies.start, frequencies.stop) * (np.pi / (2 * size)))
