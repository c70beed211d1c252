"""Decoding a compressed input once, into a plain file, where reading it in parts would decode its chunks many times."""

import itertools
import math
from contextlib import suppress

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk import blocks, files
from tvstokes_mpi.io.disk.digest import totals
from tvstokes_mpi.io.disk.packing import Destination, FolderPacker
from tvstokes_mpi.io.disk.room import check_room, reserve
from tvstokes_mpi.io.disk.staged import Index, Staged, pieces
from tvstokes_mpi.io.failures import opening, reading
from tvstokes_mpi.io.image.axes import planar
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.workspace import Array

_AT_ONCE = 4 << 20  # bytes, unless one chunk is larger


def depth_of(stack: Stack) -> int:
    """How many planes share a chunk."""
    chunks, axes = stack.stored.chunks, stack.axes
    return math.prod(min(chunks[axis], axes.shape[axis]) for axis in axes.others) if chunks else 1


def unpack(stack: Stack, destination: Destination, keep_free: int) -> bool:
    """Collective: copy the input into a plain file, and read it from there from now on.

    Returns False, and does nothing, if that would leave less than `keep_free` bytes on the disk.
    """
    ranks, axes, stored = destination.ranks, stack.axes, stack.stored
    size, shares = math.prod(axes.shape) * stack.dtype.itemsize, [0] * axes.count
    region = blocks.Region(
        destination.path, destination.target, "", planar(axes.counts, *axes.plane_shape), stack.dtype, 0
    )
    try:
        with ranks.together():
            check_room(destination.path.parent, size + keep_free, "the unpacked input")
        reserve(ranks, destination.path, destination.target, size, surely=False)
    except InputError:
        with suppress(OSError):
            destination.path.unlink()
        return False

    sizes = list(stored.chunks or axes.shape)  # long rows make few writes
    for axis in (axes.x, axes.y):
        sizes[axis] = min(sizes[axis] * max(_AT_ONCE // (math.prod(sizes) * stack.dtype.itemsize), 1), axes.shape[axis])

    def write(plane: int, box: Box, values: Array) -> None:
        shared = ranks.size > 1
        shares[plane] += blocks.write_block(Ranks(), region, plane, box, lambda part: values[part.within(box)], shared)

    def copy(index: Index) -> None:
        with reading(stack.name):
            values = np.asarray(stored.array[index]).transpose(*axes.others, axes.y, axes.x)
        box = Box(*(range(index[axis].start, index[axis].stop) for axis in (axes.y, axes.x)))
        for place in itertools.product(*(range(index[axis].start, index[axis].stop) for axis in axes.others)):
            own = values[tuple(n - index[axis].start for n, axis in zip(place, axes.others, strict=True))]
            write(axes.plane_at(place), box, own)

    FolderPacker(destination, create=False).deal(pieces(axes.shape, sizes), copy)
    blocks.flush_all(ranks, [destination.path], destination.target)
    with opening(destination.target, "unpack the input for"):
        if blocks.stored_digests(ranks, region, range(axes.count), destination.check_for_signal) != totals(
            ranks, shares
        ):
            raise files.lost()
    stack.read_from(Staged(region, axes, range(len(axes.shape))))
    return True
