"""Pixels that are not stored as their intensities: a palette's indices, and CIELab's signed axes."""

from dataclasses import replace
from typing import Any

import numpy as np

from tvstokes_mpi.io.image.arrays import Computed
from tvstokes_mpi.io.image.description import Axis
from tvstokes_mpi.io.image.markers import Markers
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.workspace import Array


def with_lab_signs_flipped(array: Any, samples: int) -> Computed:
    """CIELab's a and b are signed, whatever the type says. This moves their zero to the type's middle."""
    shape, dtype = array.shape, np.dtype(array.dtype).newbyteorder("=")
    if samples < 0:
        return Computed(shape, dtype, array.__getitem__)
    flips = np.zeros([size if axis == samples else 1 for axis, size in enumerate(shape)], dtype)
    flips.flat[1:3] = 1 << (8 * dtype.itemsize - 1)
    return Computed(shape, dtype, lambda index: array[index] ^ np.broadcast_to(flips, shape)[index])


def apply_palette(stored: Stored, table: Array) -> None:
    """Make it the colours of its pixels, or their grey levels if they use no other colours. Alpha comes after those."""
    table = (table >> 8).astype(np.uint8) if np.all((table % 257 == 0) | (table % 256 == 0)) else table
    source, about, coloured = stored.array, stored.description, np.any(table != table[:, :1], axis=1)
    along, marked = about.roles.find("S"), about.markers
    kept = [axis for axis in range(len(source.shape)) if axis != along]

    def sample(n: int, index: tuple[Any, ...]) -> Array:
        return np.asarray(source[index if along < 0 else (*index[:along], n, *index[along:])])

    indices = Computed([source.shape[axis] for axis in kept], source.dtype, lambda index: sample(0, index))
    about.axes = tuple(about.axes[axis] for axis in kept)
    stored.chunks = stored.chunks and tuple(stored.chunks[axis] for axis in kept)
    stack = Stack(replace(stored, array=indices))
    tiles = (tile for plane in range(stack.axes.count) for _, tile, _ in stack.tiles(plane, stack.held))
    if not (coloured.any() and any(coloured[tile.astype(np.intp)].any() for tile in tiles)):
        table = table[:, :1]
    if marked and len(kept) == 2:  # it is an index, which the colours do not show
        stored.mask, about.native.has_mask = Computed(indices.shape, bool, lambda at: ~marked.find(indices[at])), True
    opaque, alpha = np.iinfo(table.dtype).max // (len(table) - 1), about.alpha[:1]
    about.markers, about.bits, about.alpha = Markers(), None, (table.shape[1],) * len(alpha)
    about.colour = "RGB" * (table.shape[1] == 3)

    def read(index: tuple[Any, ...]) -> Array:
        place = index[: len(kept)]
        alphas = (sample(n, place)[..., None].astype(table.dtype) * opaque for n in alpha)
        return np.concatenate([table[indices[place].astype(np.intp)], *alphas], -1)[..., (*index, 0)[len(kept)]]

    samples = (count,) if (count := table.shape[1] + len(alpha)) > 1 else ()
    about.axes, stored.chunks = about.axes + (Axis("S"),) * len(samples), stored.chunks and stored.chunks + samples
    stored.array = Computed(indices.shape + samples, table.dtype, read)
