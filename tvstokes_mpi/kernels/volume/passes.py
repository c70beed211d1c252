"""Single passes over bands of a volume, and the sums behind the duality gap."""

from tvstokes_mpi.kernels.jit import inline, kernel
from tvstokes_mpi.kernels.lanes import (
    Vector,
    before,
    flush_denormals,
    load,
    opaque,
    restore_mode,
    sqrt,
    store,
    total,
    wide,
)
from tvstokes_mpi.kernels.volume.differences import (
    Rows,
    Triple,
    div_at,
    following,
    preceding,
    residual_at,
    steps_at,
    times,
)
from tvstokes_mpi.workspace import LANES, Array, Planes

Band = tuple[int, int]  # of the rows of all slices


@kernel
def add_grad(u: Planes, data: Array, height: int, weights: Array, scale: float, keep: float, band: Band) -> None:
    """`u = keep * u + scale * grad data`."""
    depth, width, scaled = data.shape[0] // height, data.shape[1], times(weights, scale)
    for i in range(band[0], band[1]):
        rows = following(i // height, i % height, depth, height)
        for j in range(0, width, LANES):
            z, y, x = steps_at(data, rows, j, width - 1)
            store(u[0], i, j, load(u[0], i, j) * keep + z * scaled[0])
            store(u[1], i, j, load(u[1], i, j) * keep + y * scaled[1])
            store(u[2], i, j, load(u[2], i, j) * keep + x * scaled[2])


@kernel
def add_div(
    out: Array, base: Array, keep: float, u: Planes, height: int, weights: Array, scale: float, band: Band
) -> None:
    """`out = keep * base + scale * div u`."""
    scaled = times(weights, scale)
    for i in range(band[0], band[1]):
        rows = preceding(i // height, i % height, height)
        for j in range(0, out.shape[1], LANES):
            store(out, i, j, load(base, i, j) * keep + div_at(u[0], u[1], u[2], rows, j, scaled))


@kernel
def normalise(xi: Planes, u: Planes, epsilon: float, band: Band) -> None:
    """`xi = u / sqrt(u . u + epsilon)`."""
    mode = flush_denormals()
    for i in range(band[0], band[1]):
        for j in range(0, u[0].shape[1], LANES):
            z, y, x = load(u[0], i, j), load(u[1], i, j), load(u[2], i, j)
            factor = 1 / sqrt(z * z + y * y + x * x + epsilon)
            store(xi[0], i, j, z * factor)
            store(xi[1], i, j, y * factor)
            store(xi[2], i, j, x * factor)
    restore_mode(mode)


@inline
def _grad_at(volume: Array, rows: Rows, j: int, weights: Triple) -> tuple[Vector, Vector, Vector]:
    z, y, x = steps_at(volume, rows, j, volume.shape[1] - 1)
    return z * weights[0], y * weights[1], x * weights[2]


@inline
def _squares(a: Vector, b: Vector, c: Vector) -> Vector:
    return a * a + b * b + c * c


@inline
def _field_terms(
    v: Planes, p: Planes, data: Array, ahead: Rows, behind: Rows, j: int, scaled: Triple, weights: Triple
) -> tuple[Vector, ...]:
    i = ahead[0]
    zz, zy, zx = _grad_at(v[0], ahead, j, weights)
    yz, yy, yx = _grad_at(v[1], ahead, j, weights)
    xz, xy, xx = _grad_at(v[2], ahead, j, weights)
    a, b, c = (zy + yz) * 0.5, (zx + xz) * 0.5, (yx + xy) * 0.5
    variation = sqrt(_squares(zz, yy, xx) + _squares(a, b, c) * 2)
    pairing = zz * load(p[0], i, j) + yy * load(p[4], i, j) + xx * load(p[8], i, j)
    pairing += a * (load(p[1], i, j) + load(p[3], i, j)) + b * (load(p[2], i, j) + load(p[6], i, j))
    pairing += c * (load(p[5], i, j) + load(p[7], i, j))
    z, y, x = load(v[0], i, j), load(v[1], i, j), load(v[2], i, j)
    fz, fy, fx = _grad_at(data, ahead, j, scaled)
    rz, ry, rx = residual_at(p, data, ahead, behind, j, data.shape[1] - 1, scaled, weights)
    gap = variation + pairing + _squares(z - rz, y - ry, x - rx) * 0.5
    return gap, variation, _squares(z - fz, y - fy, x - fx), _squares(rz, ry, rx)


@inline
def _image_terms(
    v: Array, p: Planes, data: Array, ahead: Rows, behind: Rows, j: int, scale: float, weights: Triple
) -> tuple[Vector, ...]:
    i = ahead[0]
    z, y, x = _grad_at(v, ahead, j, weights)
    variation, f = sqrt(_squares(z, y, x)), load(data, i, j) * scale
    misfit, div = load(v, i, j) - f, div_at(p[0], p[1], p[2], behind, j, weights)
    pairing = z * load(p[0], i, j) + y * load(p[1], i, j) + x * load(p[2], i, j)
    return (
        variation + pairing + (misfit + div) * (misfit + div) * 0.5,
        variation,
        misfit * misfit,
        (f - div) * (f - div),
    )


@kernel
def gap_sums(
    v: Planes, p: Planes, data: Array, height: int, weights: Array, scale: float, field: bool | None, band: Band
) -> tuple[float, float, float, float]:
    """Sum the gap, `|Grad v|`, `|v - F|^2` and `|F - Div p|^2` in float64, with `field` and `F` as in `sweeps.sweep`.

    Of a field's `Grad v` only the symmetric part counts, which is all of it where `v` is a gradient.
    """
    depth, width = data.shape[0] // height, data.shape[1]
    own, scaled = (weights[0], weights[1], weights[2]), times(weights, scale)
    gap = variation = misfit = dual = wide(0.0)
    mode = flush_denormals()
    for i in range(band[0], band[1]):
        ahead, behind = following(i // height, i % height, depth, height), preceding(i // height, i % height, height)
        for column in range(0, width, LANES):
            j = opaque(column)
            if field is None:
                a, b, c, d = _image_terms(v[0], p, data, ahead, behind, j, scale, own)
            else:
                a, b, c, d = _field_terms(v, p, data, ahead, behind, j, scaled, own)
            gap += wide(before(a, j, width))
            variation += wide(before(b, j, width))
            misfit += wide(before(c, j, width))
            dual += wide(before(d, j, width))
    restore_mode(mode)
    return total(gap), total(variation), total(misfit), total(dual)
