"""Pixels that are not stored as their intensities: a palette's indices, and CIELab's signed axes."""

from dataclasses import replace

import numpy as np

from tvstokes_mpi.io.formats.tiff.meaning import native_of
from tvstokes_mpi.io.image.arrays import Computed, Readable
from tvstokes_mpi.io.image.description import Axis
from tvstokes_mpi.io.image.markers import Markers
from tvstokes_mpi.io.image.regions import Index
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.workspace import Array


def with_lab_signs_flipped(array: Readable, samples: int) -> Computed:
    """CIELab's a and b are signed, whatever the type says. This moves their zero to the type's middle.

    `samples` is the axis that has L, a and b, or -1 if there is only L.
    """
    dtype = np.dtype(array.dtype).newbyteorder("=")
    if samples < 0:
        return Computed(array.shape, dtype, array.__getitem__)
    along_samples = [1] * len(array.shape)
    along_samples[samples] = array.shape[samples]
    flips = np.zeros(along_samples, dtype)
    flips.flat[1:3] = 1 << (8 * dtype.itemsize - 1)
    return Computed(array.shape, dtype, lambda index: array[index] ^ np.broadcast_to(flips, array.shape)[index])


def apply_palette(stored: Stored, table: Array) -> None:
    """Turn indices into their colours, or into grey levels if they use no other colours. Alpha comes after those."""
    about = stored.description
    if _has_eight_bits(table):
        table = (table >> 8).astype(np.uint8)
    along = about.roles.find("S")
    indices = _one_sample(stored.array, along, 0)
    alphas = [_one_sample(stored.array, along, number) for number in about.alpha[:1]]
    if along >= 0:
        about.axes = about.axes[:along] + about.axes[along + 1 :]
        if stored.chunks:
            stored.chunks = stored.chunks[:along] + stored.chunks[along + 1 :]
    if not _uses_colours(Stack(replace(stored, array=indices)), table):
        table = table[:, :1]

    markers = about.markers
    if markers and len(indices.shape) == 2:  # a marker is an index, which the colours do not show
        stored.mask = Computed(indices.shape, bool, lambda index: ~markers.find(indices[index]))
        native_of(about).has_mask = True
    colours = table.shape[1]
    about.markers = Markers()
    about.bits = None
    about.alpha = (colours,) if alphas else ()
    about.colour = "RGB" if colours == 3 else ""

    stored.array = _looked_up(indices, alphas, table)
    if len(stored.array.shape) > len(indices.shape):
        about.axes += (Axis("S"),)
        if stored.chunks:
            stored.chunks += stored.array.shape[-1:]


def _has_eight_bits(table: Array) -> bool:
    """A palette always has 16. Most programs fill them by repeating a byte, or by shifting it."""
    return bool(np.logical_or(table % 257 == 0, table % 256 == 0).all())


def _one_sample(array: Readable, along: int, number: int) -> Readable:
    """Return a view of one sample of each pixel. `along` is the axis of the samples, or -1 if there is just one."""
    if along < 0:
        return array
    shape = array.shape[:along] + array.shape[along + 1 :]
    return Computed(shape, array.dtype, lambda index: array[(*index[:along], number, *index[along:])])


def _uses_colours(indices: Stack, table: Array) -> bool:
    """Whether any pixel is not grey."""
    is_coloured = np.any(table != table[:, :1], axis=1)
    if not is_coloured.any():
        return False
    for plane in range(indices.axes.count):
        for _, values, _ in indices.tiles(plane, indices.held):
            if is_coloured[values.astype(np.intp)].any():
                return True
    return False


def _looked_up(indices: Readable, alphas: list[Readable], table: Array) -> Computed:
    """Return a view with the palette applied. It has a last axis for the samples, unless there is only grey."""
    count = table.shape[1] + len(alphas)
    alpha_scale = np.iinfo(table.dtype).max // (len(table) - 1)

    def read(index: Index) -> Array:
        place = index[: len(indices.shape)]
        samples = [table[indices[place].astype(np.intp)]]
        for alpha in alphas:
            samples.append(alpha[place][..., None].astype(table.dtype) * alpha_scale)
        wanted = index[-1] if count > 1 else 0
        return np.concatenate(samples, axis=-1)[..., wanted]

    shape = indices.shape if count == 1 else (*indices.shape, count)
    return Computed(shape, table.dtype, read)
