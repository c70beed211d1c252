"""What each kernel computes, in NumPy. A twin has its kernel's name, arguments and effects."""

import numpy as np

from tvstokes_mpi.kernels.checksum import COLUMN, HALF, MIX, ROW
from tvstokes_mpi.model.operators import div, grad, tau0
from tvstokes_mpi.workspace import Array, Planes


def _data_term(lam: Array | None, data: Array, scale: float) -> tuple[Array, Array]:
    """`F` and `grad lam`. In step 1 `data` is on the extended grid already."""
    if lam is None:
        return scale * data[None], np.zeros((1, *data.shape))
    return scale * tau0(data)[:, :-1, :-1], grad(lam)


def sweep(
    u: Planes, p: Planes, lam: Array | None, data: Array, bar: Planes, scale: float, steps: Array, tile: int
) -> None:
    for pull, reach, dual_step, pressure_step, rho in steps:
        f, push = _data_term(lam, data, scale)
        ahead = []
        for c, component in enumerate(u):
            x, y = p[2 * c : 2 * c + 2]
            way = f[c] - div(x, y) + push[c] - component
            ahead.append(component + reach * way)
            component += pull * way
            q = np.array([x, y]) - dual_step * grad(ahead[c])
            q /= np.maximum(np.hypot(*q), 1)
            x += rho * (q[0] - x)
            y += rho * (q[1] - y)
        if lam is not None:
            lam += pressure_step * div(*ahead)


def gap_sums(
    v: Planes, p: Planes, lam: Array | None, data: Array, scale: float, shift: float, box: tuple[int, int, int, int]
) -> Array:
    f, push = _data_term(lam, data, scale)
    terms = np.zeros((4, *data.shape))
    for c, component in enumerate(v):
        x, y = p[2 * c : 2 * c + 2]
        along, across = grad(component)
        variation, r = np.hypot(along, across), f[c] - div(x, y) + push[c]
        gap = variation + along * x + across * y + (component - r) ** 2 / 2
        terms += np.array([gap, variation, (component - f[c]) ** 2, (r + shift) ** 2])
    return terms[:, box[0] : box[1], box[2] : box[3]].sum(axis=(1, 2))


def tangent_field(x: Array, y: Array, d0: Array, scale: float) -> None:
    x[:], y[:] = scale * tau0(d0)[:, :-1, :-1]


def subtract_div(out: Array, x: Array, y: Array, accumulate: bool) -> None:
    out[:] = (out if accumulate else 0) - div(x, y)


def add_grad(x: Array, y: Array, lam: Array, sign: float) -> None:
    x[:], y[:] = np.array([x, y]) + sign * grad(lam)


def chambolle_update(x: Array, y: Array, u: Array, theta_y: Array, theta_x: Array) -> None:
    theta, psi, t = theta_y.T * theta_x, -grad(u), 1 / 8
    denominator = theta + t * np.hypot(*psi)
    x[:], y[:] = theta * (np.array([x, y]) + t * psi) / np.where(denominator > 0, denominator, 1)


def recur(plane: Array, ratio: Array, gain: Array, carry: Array, downward: bool, write: bool) -> None:
    for row in plane if downward else plane[::-1]:
        carry[:] = ratio * carry + gain * row
        if write:
            row[:] = carry[0]


def recur_and_weigh(plane: Array, ratio: Array, weight: Array, carry: Array, downward: bool, sums: Array) -> None:
    for i in range(len(plane))[:: 1 if downward else -1]:
        carry[:] = ratio * carry + plane[i]
        sums[i] += np.sum(weight * (carry - plane[i] / 2))


def add_outer(plane: Array, column: Array, row: Array) -> None:
    plane += np.outer(column, row)


def wiener(
    noisy: Array, pilot: Array, spectrum: Array, window: Array, sums: Array, weights: Array, work: Array
) -> None:
    from scipy.fft import dctn, idctn

    spectrum, window = spectrum.reshape(8, 8), window.reshape(8, 8)
    for top in range(len(noisy) // 8 - 8):
        for left in range(3 * top % 8, 8 * (noisy.shape[1] - 1), 8):
            y, x = np.ogrid[top : top + 8, left : left + 8]
            block = 8 * y + x % 8, x // 8
            seen, guess = dctn(noisy[block], norm="ortho"), dctn(pilot[block], norm="ortho")
            gain = guess**2 / (guess**2 + spectrum)
            gain[0, 0] = 0
            filtered = gain * seen
            filtered[0, 0] = guess[0, 0]
            weight = window / (1 + np.sum(gain**2 * spectrum))
            sums[block] += weight * idctn(filtered, norm="ortho")
            weights[block] += weight


def checksum(bits: Array, top: int, left: int) -> np.uint64:
    rows, columns = np.indices(bits.shape, np.uint64)
    mixed = bits + (rows + np.uint64(top)) * ROW + (columns + np.uint64(left)) * COLUMN
    for _ in range(2):
        mixed = (mixed ^ (mixed >> HALF)) * MIX
    return np.uint64(mixed.sum(dtype=np.uint64))
