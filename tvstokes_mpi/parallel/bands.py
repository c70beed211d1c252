"""Regrouping the blocks of a plane into bands, so that each rank writes one contiguous range of a file.

The ranks of one row of the process grid exchange their blocks for bands of whole rows. Each rank then hands the first
pixels of its band to the rank before it, so that two writers meet only at the boundary of a file system's stripe.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvstokes_mpi.parallel.domain import Reader
from tvstokes_mpi.parallel.geometry import Box, split
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.workspace import Array

STRIPE_BYTES = 1 << 20  # Lustre's default. It is also the usual size of a write
_STRIP_PIXELS = 1 << 17  # that a rank receives at a time, unless a row is longer


@dataclass(frozen=True)
class Run:
    """Consecutive pixels of a plane. `start` is the number of the first, in reading order."""

    start: int
    values: Array


def runs_to_write(
    ranks: Ranks, block: Box, read: Reader, width: int, dtype: np.dtype[Any], offset: int
) -> Iterator[Run]:
    """Collective: yield this rank's range of a plane in consecutive runs. Every rank must take them all.

    The ranks own the blocks in reading order. The plane begins at byte `offset` of its file.
    """
    with ranks.grouped(block.rows.start) as row:
        bands = [block.rows[span.start : span.stop] for span in split(len(block.rows), row.size)]
        own = bands[row.rank]
        pixels = range(own.start * width, own.stop * width)
        strips = _strips(row, bands, block.columns, read, dtype)
        yield from _aligned(ranks, strips, pixels, dtype, offset // dtype.itemsize)


def _strips(row: Ranks, bands: list[range], columns: range, read: Reader, dtype: np.dtype[Any]) -> Iterator[Array]:
    """Collective over a row of ranks: yield the pixels of this rank's band in reading order, a few rows at a time."""
    widths = row.collect(len(columns))
    step = max(_STRIP_PIXELS // sum(widths), 1)
    for first in range(0, len(bands[0]), step):
        strips = [band[first : first + step] for band in bands]
        parts = [read(Box(rows, columns)).ravel() for rows in strips if rows]
        outgoing = np.concatenate(parts, dtype=dtype, casting="unsafe").view(np.uint8)
        height = len(strips[row.rank])
        sent = [len(rows) * len(columns) * dtype.itemsize for rows in strips]
        received = [height * each * dtype.itemsize for each in widths]
        incoming = row.all_to_all(outgoing, sent, received)
        if height:
            from_each = np.split(incoming, np.cumsum(received)[:-1])
            yield np.hstack([part.reshape(height, -1) for part in from_each]).ravel().view(dtype)


def _aligned(ranks: Ranks, strips: Iterator[Array], pixels: range, dtype: np.dtype[Any], before: int) -> Iterator[Run]:
    """Collective: cut the `strips` of these `pixels` at the file's stripes. So many pixels' room comes `before` all."""
    stripe = STRIPE_BYTES // dtype.itemsize
    shortest = -int(ranks.max(np.array([-len(pixels)]))[0])
    alignment = min(stripe, 1 << int(math.log2(max(shortest, 1))))  # so that no pixel moves further than one rank
    head = np.empty(-(before + pixels.start) % alignment if ranks.rank > 0 else 0, dtype)
    tail = np.empty(-(before + pixels.stop) % alignment if ranks.rank < ranks.size - 1 else 0, dtype)

    start = pixels.start
    waiting = np.empty(0, dtype)
    for strip in strips:
        waiting = np.concatenate([waiting, strip], dtype=dtype)
        if start == pixels.start and len(waiting) >= len(head):
            head[:] = waiting[: len(head)]
            waiting = waiting[len(head) :]
            start += len(head)
        ready = len(waiting) - (before + start + len(waiting)) % stripe
        if ready > 0 and start >= pixels.start + len(head):
            yield Run(start, waiting[:ready])
            waiting = waiting[ready:]
            start += ready
    ranks.shift(head.view(np.uint8), tail.view(np.uint8), step=-1)
    if len(waiting) or len(tail):
        yield Run(start, np.concatenate([waiting, tail], dtype=dtype))
