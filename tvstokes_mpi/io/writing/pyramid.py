"""A level of a pyramid, as the means over the level above it."""

import math
from collections.abc import Callable

import numpy as np

from tvstokes_mpi.io.disk.digest import digest_of_region
from tvstokes_mpi.io.disk.passes import STEP_BYTES, Findings, Passes
from tvstokes_mpi.io.image.arrays import WritableArray
from tvstokes_mpi.io.image.axes import planar
from tvstokes_mpi.io.image.markers import Markers
from tvstokes_mpi.io.image.regions import Grid, Region, Sizes, cut, grown, shape_of, whole, within
from tvstokes_mpi.workspace import Array

_AT_ONCE = 1 << 17  # values of the larger level whose means are taken

Inspector = Callable[[Region], tuple[Array, Findings]]  # reads a region of a level, and says what it found there


def level_digest(shape: Sizes, region: Region, values: Array) -> int:
    """The share of a region in the digest of a level with that shape."""
    return digest_of_region(planar(shape[:-2], *shape[-2:]), region, values)


def build_level(
    passes: Passes, name: str, larger: WritableArray, inspect: Inspector, level: WritableArray, marked: Markers
) -> Findings:
    """Collective: write a level, in a pass that has every pixel of the `larger` one inspected exactly once."""
    factors = [large / small for large, small in zip(larger.shape, level.shape, strict=True)]
    per_step = int(STEP_BYTES / level.dtype.itemsize / math.prod(factors))
    steps = Grid(level.shape, grown(level.cell, level.shape, per_step))
    under_a_chunk = [
        math.ceil(chunk / round(max(factor, 1))) for chunk, factor in zip(larger.chunks, factors, strict=True)
    ]
    at_once = grown(under_a_chunk, level.shape, per_step)

    def step(number: int) -> Findings:
        region = steps[number]
        means = np.empty(shape_of(region), level.dtype)
        found = Findings()
        for part in cut(region, at_once):
            edges = list(map(_edges, part, larger.shape, level.shape))
            values, inspected = inspect(_source(part, edges, larger.shape, level.shape))
            means[within(part, region)] = _means(values, [each - each[0] for each in edges], marked)
            found += inspected
        level.write(region, means)
        return found + Findings(written=level_digest(level.shape, region, means))

    return passes.run(name, len(steps), step)


def _edges(part: slice, large: int, small: int) -> Array:
    """Where a part's pixels begin and end in the larger level. A whole factor may leave a rest, or a short last."""
    numbers = np.arange(part.start, part.stop + 1)
    for factor in (large // small, -(-large // small)):
        if factor and small in (large // factor, -(-large // factor)):
            return np.minimum(numbers * factor, large)
    return numbers * large // small


def _source(part: Region, edges: list[Array], larger: Sizes, shape: Sizes) -> Region:
    """What a part is made from. The last along an axis takes any rest too."""
    source = []
    for span, each, large, small in zip(part, edges, larger, shape, strict=True):
        source.append(slice(int(each[0]), large if span.stop == small else int(each[-1])))
    return tuple(source)


def _means(values: Array, edges: list[Array], marked: Markers) -> Array:
    means = np.empty([len(each) - 1 for each in edges], values.dtype)
    at_once = grown([1] * means.ndim, means.shape, _AT_ONCE * means.size // values.size)
    for slab in cut(whole(means.shape), at_once):
        own = [each[span.start : span.stop + 1] for each, span in zip(edges, slab, strict=True)]
        part = values[tuple(slice(each[0], each[-1]) for each in own)]
        means[slab] = _means_of_slab(part, [each[:-1] - each[0] for each in own], marked)
    return means


def _means_of_slab(values: Array, starts: list[Array], marked: Markers) -> Array:
    """Missing pixels count for nothing, and a mean of none other stays missing."""
    known = np.isfinite(values) & ~marked.find(values)
    sums = np.where(known, values, 0).astype(np.float64)
    counts = known.astype(np.int32)
    for axis, each in enumerate(starts):
        if len(each) < values.shape[axis]:
            sums = np.add.reduceat(sums, each, axis)
            counts = np.add.reduceat(counts, each, axis)
            values = values.take(each, axis)
    means = sums / np.maximum(counts, 1)
    if values.dtype.kind != "f":
        means = np.rint(means)
    return np.where(counts > 0, means.astype(values.dtype), values)
