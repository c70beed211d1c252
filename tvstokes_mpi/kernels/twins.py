"""What each kernel computes, in NumPy. A twin has its kernel's name, arguments and effects.

The twins of sweeps do all fronts at once.
"""

import itertools

import numpy as np

from tvstokes_mpi.kernels.checksum import COLUMN, HALF, MIX, ROW
from tvstokes_mpi.model.operators import div, grad, tau0
from tvstokes_mpi.workspace import LANES, Array, Planes

Band = tuple[int, int]


def _data_term(lam: Array | None, data: Array, scale: float) -> tuple[Array, Array]:
    """`F` and `grad lam`. In step 1 `data` is on the extended grid already."""
    if lam is None:
        return scale * data[None], np.zeros((1, *data.shape))
    return scale * tau0(data)[:, :-1, :-1], grad(lam)


def sweep(
    u: Planes, p: Planes, lam: Array | None, data: Array, bar: Planes, scale: float, steps: Array, tile: int,
    fronts: Band,
) -> None:  # fmt: skip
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
    v: Planes, p: Planes, lam: Array | None, data: Array, scale: float, shift: float, box: tuple[int, ...], stride: int
) -> Array:
    f, push = _data_term(lam, data, scale)
    terms = np.zeros((4, *data.shape))
    for c, component in enumerate(v):
        x, y = p[2 * c : 2 * c + 2]
        along, across = grad(component)
        variation, r = np.hypot(along, across), f[c] - div(x, y) + push[c]
        gap = variation + along * x + across * y + (component - r) ** 2 / 2
        terms += np.array([gap, variation, (component - f[c]) ** 2, (r + shift) ** 2])
    return terms[:, box[0] : box[1] : stride, box[2] : box[3]].sum(axis=(1, 2))


def _gradient_residual(p: Planes, data: Array, scale: float) -> Array:
    r = scale * grad(data) - [div(*p[:2]), div(*p[2:])]
    r[0, :, -1] = r[1, -1] = 0
    return r


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.swapaxes(0, 1)) / 2


def sweep_gradients(
    u: Planes, p: Planes, data: Array, bar: Planes, scale: float, steps: Array, tile: int, fronts: Band
) -> None:
    for pull, reach, dual_step, _, rho in steps:
        way = _gradient_residual(p, data, scale) - u
        q = np.reshape(p, (2, 2, *data.shape)) - dual_step * np.array([grad(each) for each in u + reach * way])
        q += _symmetric(q) * (1 / np.maximum(np.linalg.norm(_symmetric(q), axis=(0, 1)), 1) - 1)
        for plane, change in zip((*u, *p), (*pull * way, *rho * (q.reshape(4, *data.shape) - p)), strict=True):
            plane += change


def gradient_gap_sums(v: Planes, p: Planes, data: Array, scale: float, box: tuple[int, ...], stride: int) -> Array:
    slopes, r = _symmetric(np.array([grad(each) for each in v])), _gradient_residual(p, data, scale)
    variation = np.linalg.norm(slopes, axis=(0, 1))
    gap = variation + (slopes.reshape(4, *data.shape) * p).sum(axis=0) + ((v - r) ** 2).sum(axis=0) / 2
    terms = np.array([gap, variation, ((v - scale * grad(data)) ** 2).sum(axis=0), (r**2).sum(axis=0)])
    return terms[:, box[0] : box[1] : stride, box[2] : box[3]].sum(axis=(1, 2))


def _put(planes: Planes, values: Array | list[Array], rows: Band) -> None:
    for plane, each in zip(planes, values, strict=True):
        plane[slice(*rows)] = each[slice(*rows)]


def div_of_change(x: Array, y: Array, data: Array, scale: float, rows: Band) -> None:
    _put((x,), [div(*((x, y) - scale * grad(data)))], rows)


def gradient_component(out: Array, potential: Array, data: Array, scale: float, c: int, rows: Band) -> None:
    _put((out,), [grad(potential + scale * data)[c]], rows)


def tangent_field(x: Array, y: Array, d0: Array, scale: float, rows: Band) -> None:
    _put((x, y), scale * tau0(d0)[:, :-1, :-1], rows)


def subtract_div(out: Array, x: Array, y: Array, accumulate: bool, rows: Band) -> None:
    _put((out,), [(out if accumulate else 0) - div(x, y)], rows)


def add_grad(x: Array, y: Array, lam: Array, sign: float, rows: Band) -> None:
    _put((x, y), np.array([x, y]) + sign * grad(lam), rows)


def add_div_xi(f: Array, d0: Array, x: Array, y: Array, epsilon: float, factors: tuple[float, ...], rows: Band) -> None:
    length = np.sqrt(x * x + y * y + epsilon)
    _put((f,), [d0 + div(factors[0] * x / length, factors[1] * y / length)], rows)


def chambolle_update(x: Array, y: Array, u: Array, theta_y: Array, theta_x: Array) -> None:
    theta, psi, t = theta_y.T * theta_x, -grad(u), 1 / 8
    denominator = theta + t * np.hypot(*psi)
    x[:], y[:] = theta * (np.array([x, y]) + t * psi) / np.where(denominator > 0, denominator, 1)


def recur(plane: Array, ratio: Array, gain: Array, carry: Array, downward: bool) -> None:
    for row in plane if downward else plane[::-1]:
        carry[:] = ratio * carry + gain * row
        row[:] = carry[0]


def recur_to_end(plane: Array, ratio: Array, memory: Array, carry: Array, downward: bool) -> None:
    of_vectors = memory[0, ::LANES].repeat(LANES)[: plane.shape[1]]
    for n, row in enumerate(plane if downward else plane[::-1]):
        carry[:] = np.where(of_vectors >= len(plane) - n, ratio * carry + row, carry)


def recur_and_weigh(plane: Array, ratio: Array, weight: Array, carry: Array, downward: bool, sums: Array) -> None:
    for i in range(len(plane))[:: 1 if downward else -1]:
        carry[:] = ratio * carry + plane[i]
        sums[i] += np.sum(weight * (carry - plane[i] / 2))


def add_outer(plane: Array, column: Array, row: Array, rows: Band) -> None:
    _put((plane,), [plane + np.outer(column, row)], rows)


def write_outers(plane: Array, columns: Array, first: Array, second: Array, rows: Band) -> None:
    _put((plane,), [np.outer(columns[0], first) + np.outer(columns[1], second)], rows)


def copy_crossings(target: Array, values: Array, slices: Array, rows: Array, columns: Array, factor: float) -> None:
    target[:] = factor * values[np.ix_(*(each.astype(int) for each in (slices, rows, columns)))]


def wiener(
    noisy: Array, pilot: Array, corners: Array, spectrum: Array, window: Array, sums: Array, weights: Array, work: Array
) -> None:
    from scipy.fft import dctn, idctn

    slots, height, width = noisy.shape
    depth, side, _ = window.shape
    spectrum = spectrum.swapaxes(1, 2)
    for front, top, left in corners.astype(int):
        for y, x in itertools.product(range(top, height - side + 1, side), range(left, width - side + 1, side)):
            block = np.s_[(front + np.arange(depth)) % slots, y : y + side, x : x + side]
            seen, guess = dctn(noisy[block], norm="ortho"), dctn(pilot[block], norm="ortho")
            gain = guess**2 / (guess**2 + spectrum)
            gain.flat[0] = 0
            filtered = gain * seen
            filtered.flat[0] = guess.flat[0]
            weight = window / (1 + np.sum(gain**2 * spectrum))
            sums[block] += weight * idctn(filtered, norm="ortho")
            weights[block] += weight


def checksum(bits: Array, top: int, left: int) -> np.uint64:
    rows, columns = np.indices(bits.shape, np.uint64)
    mixed = bits + (rows + np.uint64(top)) * ROW + (columns + np.uint64(left)) * COLUMN
    for _ in range(2):
        mixed = (mixed ^ (mixed >> HALF)) * MIX
    return np.uint64(mixed.sum(dtype=np.uint64))


def bin_pixels(coarse: Array, fine: Array, sources: Array, factor: float, rows: Band) -> None:
    sums = np.pad(fine[sources.astype(int)].sum(axis=1), ((0, 0), (0, 1)), "edge")
    width = coarse.shape[1]
    coarse[slice(*rows)] = factor * (sums[:, 0 : 2 * width : 2] + sums[:, 1 : 2 * width : 2])[slice(*rows)]


def enlarge(fine: Array, coarse: Array, sources: Array, columns: tuple[int, int], stop: int, rows: Band) -> None:
    with_margin = np.pad(coarse, (0, 1))
    j = np.arange(fine.shape[1])
    first, second = (with_margin[np.ix_(sources[:, n].astype(int), (columns[n] + j) // 2)] for n in range(2))
    fine[slice(*rows)] = ((first + second) / 2 * (j < stop))[slice(*rows)]
