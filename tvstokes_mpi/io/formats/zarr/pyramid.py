"""A level of a pyramid, as the means over the level above it."""

from typing import Any

import numpy as np

from tvstokes_mpi.io.disk.staged import Index, pieces
from tvstokes_mpi.io.image.markers import Markers
from tvstokes_mpi.workspace import Array

_AT_ONCE = 1 << 20  # values of the larger level


def _edges(part: slice, large: int, small: int) -> Array:
    """Where the cells begin and end. A whole factor may have left a rest, or a short last cell."""
    factor = next(
        (f for f in (large // small, -(-large // small)) if f and small in (large // f, -(-large // f))), None
    )
    numbers = np.arange(part.start, part.stop + 1)
    return np.minimum(numbers * factor, large) if factor else numbers * large // small


def reduced(source: Any, shape: tuple[int, ...], index: Index, marked: Markers) -> Array:
    """A part of the level of this `shape`. Missing pixels count for nothing, and a cell of none other stays missing."""
    out = np.empty([part.stop - part.start for part in index], source.dtype)
    sizes = list(out.shape)
    while np.prod(sizes) * np.prod(np.divide(source.shape, shape)) > _AT_ONCE and max(sizes) > 1:
        sizes[np.argmax(sizes)] = -(-max(sizes) // 2)
    for piece in pieces(out.shape, sizes):
        parts = (
            slice(whole.start + part.start, whole.start + part.stop) for whole, part in zip(index, piece, strict=True)
        )
        edges = [_edges(*each) for each in zip(parts, source.shape, shape, strict=True)]
        values = source[tuple(slice(int(each[0]), int(each[-1])) for each in edges)]
        known = np.isfinite(values) & ~marked.find(values)
        sums, counts = np.where(known, values, 0).astype(np.float64), known.astype(np.int32)
        for axis, each in enumerate(edges):
            if len(each) - 1 < values.shape[axis]:
                sums, counts = (np.add.reduceat(terms, each[:-1] - each[0], axis) for terms in (sums, counts))
                values = values.take(each[:-1] - each[0], axis)
        means = sums / np.maximum(counts, 1)
        out[piece] = np.where(
            counts > 0, (means if out.dtype.kind == "f" else np.rint(means)).astype(out.dtype), values
        )
    return out
