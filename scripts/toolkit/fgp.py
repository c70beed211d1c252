"""A baseline: plain TV denoising by Beck and Teboulle's fast gradient projection, in compiled loops.

It minimises `TV(u) + |u - image / weight|^2 / 2`, for a plane or a volume, in float32 and on one core. A plane is a
volume of one slice, whose dual has no part along z.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numba import njit


@njit(cache=True, fastmath=True, error_model="numpy")
def _primal(u, f, q):
    """`u = f - div q`, where `q` has its parts along x, y and any z."""
    depth, height, width = f.shape
    for z in range(depth):
        for y in range(height):
            row, given, along, across = u[z, y], f[z, y], q[0, z, y], q[1, z, y]
            for x in range(width):
                row[x] = given[x] - along[x] - across[x]
            rest = row[1:]
            for x in range(width - 1):
                rest[x] += along[x]
            if y > 0:
                _add(row, q[1, z, y - 1], 1)
            if len(q) == 3:
                _add(row, q[2, z, y], -1)
                if z > 0:
                    _add(row, q[2, z - 1, y], 1)


@njit(cache=True, fastmath=True, inline="always")
def _add(row, other, sign):
    for x in range(len(row)):
        row[x] += np.float32(sign) * other[x]


@njit(cache=True, fastmath=True, error_model="numpy")
def _dual(p, q, u, step, momentum):
    """`p` is `q - step grad u`, clipped to the unit ball, and `q` goes on beyond it."""
    depth, height, width = u.shape
    factors = np.empty(width, np.float32)
    for z in range(depth):
        for y in range(height):
            here = u[z, y]
            factors[:] = 0
            for axis in range(len(q)):
                moved = q[axis, z, y]
                if axis == 0:
                    ahead = here[1:]
                elif axis == 1:
                    ahead = u[z, min(y + 1, height - 1)]
                else:
                    ahead = u[min(z + 1, depth - 1), y]
                for x in range(len(ahead)):
                    moved[x] -= step * (ahead[x] - here[x])
                for x in range(width):
                    factors[x] += moved[x] * moved[x]
            for x in range(width):
                factors[x] = np.float32(1) / np.sqrt(max(factors[x], np.float32(1)))
            for axis in range(len(q)):
                moved, old = q[axis, z, y], p[axis, z, y]
                for x in range(width):
                    new = moved[x] * factors[x]
                    moved[x] = new + momentum * (new - old[x])
                    old[x] = new


class FGP:
    def __init__(self, image: np.ndarray, weight: float) -> None:
        self._shape = image.shape
        self._weight = np.float32(weight)
        self._f = (image.astype(np.float32) / self._weight).reshape(-1, *image.shape[-2:])
        self._u = np.empty_like(self._f)
        self._p, self._q = np.zeros((2, image.ndim, *self._f.shape), np.float32)

    def iterations(self) -> Iterator[None]:
        """Pauses after each."""
        t = 1.0
        while True:
            following = (1 + math.sqrt(1 + 4 * t * t)) / 2
            _primal(self._u, self._f, self._q)
            _dual(self._p, self._q, self._u, np.float32(0.25 / len(self._p)), np.float32((t - 1) / following))
            t = following
            yield

    def result(self) -> np.ndarray:
        _primal(self._u, self._f, self._p)
        return (self._u * self._weight).reshape(self._shape)

    def gap(self) -> float:
        """Relative to the energy, as in our certificate."""
        _primal(self._u, self._f, self._p)
        u = self._u
        slopes = [np.diff(u, axis=axis, append=u.take([-1], axis)) for axis in (2, 1, 0)[: len(self._p)]]
        variation = np.sqrt(sum(each**2 for each in slopes)).sum(dtype=float)
        pairing = sum((each * p).sum(dtype=float) for each, p in zip(slopes, self._p, strict=True))
        return (variation + pairing) / (variation + ((u - self._f) ** 2).sum(dtype=float) / 2)


def iterations_to(gap: float, image: np.ndarray, weight: float) -> int:
    """Found beforehand, so that the baseline's time has no checks in it."""
    solver = FGP(image, weight)
    for count, _ in enumerate(solver.iterations(), 1):
        if count % 4 == 0 and solver.gap() <= gap:
            break
    return count


def denoise(image: np.ndarray, weight: float, iterations: int) -> np.ndarray:
    solver = FGP(image, weight)
    for _ in islice(solver.iterations(), iterations):
        pass
    return solver.result()
