"""What each kernel for volumes computes, in NumPy. A twin has its kernel's name, arguments and effects.

They take whole volumes, whatever the band.
"""

import numpy as np

from tvstokes_mpi.kernels.twins import Band
from tvstokes_mpi.workspace import Array, Planes


def _volumes(planes: Planes, height: int) -> Array:
    return np.array(planes).reshape(len(planes), -1, height, planes[0].shape[1])


def _store(planes: Planes, values: Array) -> None:
    for plane, each in zip(planes, values.reshape(len(planes), *planes[0].shape), strict=True):
        plane[:] = each


def _grad(v: Array, weights: Array) -> Array:
    """Return the weighted gradient: from (components, z, y, x) to (components, 3, z, y, x)."""
    return np.stack([w * np.diff(v, axis=a, append=v.take([-1], a)) for a, w in enumerate(weights, 1)], 1)


def _div(p: Array, weights: Array) -> Array:
    return np.sum([w * np.diff(p[:, b], axis=b + 1, prepend=0) for b, w in enumerate(weights)], axis=0)


def _data_term(data: Array, height: int, weights: Array, scale: float, field: bool | None) -> tuple[Array, Array]:
    """`F`, and where `u` may differ from zero."""
    f = scale * _volumes((data,), height)
    free = _grad(np.indices(f.shape[1:]).sum(axis=0)[None], np.ones(3))[0] if field else np.ones(f.shape)
    return _grad(f, weights)[0] if field else f, free


def _symmetric(matrices: Array, field: bool | None) -> Array:
    return (matrices + matrices.swapaxes(0, 1)) / 2 if field else matrices


def _norm(matrices: Array) -> Array:
    return np.asarray(np.sqrt(np.sum(matrices**2, axis=(0, 1))))


def sweep(
    u: Planes, p: Planes, data: Array, bar: Planes, height: int, weights: Array, scale: float, field: bool | None,
    steps: Array, rows: Band, fronts: Band,
) -> None:  # fmt: skip
    (f, free), primal = _data_term(data, height, weights, scale, field), _volumes(u, height)
    dual = _volumes(p, height).reshape(len(u), 3, *f.shape[1:])
    for pull, reach, dual_step, _, rho in steps:
        way = (f - _div(dual, weights)) * free - primal
        q = dual - dual_step * _grad(primal + reach * way, weights)
        primal += pull * way
        q -= _symmetric(q, field) * (1 - 1 / np.maximum(_norm(_symmetric(q, field)), 1))
        dual += rho * (q - dual)
    _store(u, primal)
    _store(p, dual)


def add_grad(u: Planes, data: Array, height: int, weights: Array, scale: float, keep: float, band: Band) -> None:
    _store(u, keep * _volumes(u, height) + scale * _grad(_volumes((data,), height), weights)[0])


def add_div(
    out: Array, base: Array, keep: float, u: Planes, height: int, weights: Array, scale: float, band: Band
) -> None:
    out[:] = keep * base + scale * _div(_volumes(u, height)[None], weights).reshape(out.shape)


def normalise(xi: Planes, u: Planes, epsilon: float, band: Band) -> None:
    _store(xi, np.array(u) / np.sqrt(np.sum(np.square(u), axis=0) + epsilon))


def gap_sums(
    v: Planes, p: Planes, data: Array, height: int, weights: Array, scale: float, field: bool | None, band: Band
) -> tuple[float, float, float, float]:
    (f, free), primal = _data_term(data, height, weights, scale, field), _volumes(v, height)
    dual = _volumes(p, height).reshape(len(v), 3, *f.shape[1:])
    slopes, r = _symmetric(_grad(primal, weights), field), (f - _div(dual, weights)) * free
    variation = _norm(slopes).sum()
    gap = variation + np.sum(slopes * dual) + np.sum((primal - r) ** 2) / 2
    return gap, variation, np.sum((primal - f) ** 2), np.sum(r**2)
