"""The time that a run spends on its files, on one rank. Decoding and encoding are timed on a chunk of the image."""

import math
import time
from collections.abc import Callable

import numpy as np

from tvstokes_mpi.io.disk.codec import Codec
from tvstokes_mpi.io.formats.base import Storage
from tvstokes_mpi.io.image.cells import Cells
from tvstokes_mpi.io.image.regions import shape_of
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.reading.unpacking import unpacked_bytes
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.parallel.geometry import Place
from tvstokes_mpi.planning.batches import Batching
from tvstokes_mpi.workspace import Array

_DISK_BYTES_PER_SECOND = 500e6  # assumed, for each rank
_SURVEYING, _CHECKING = 4e-9, 5e-9  # seconds for each value, for its range and for its digests
_SAMPLE_VALUES = 1 << 20
_TRIALS = 3


def reading_seconds(stack: Stack, batching: Batching) -> float:
    """The time for reading the input, for the survey and for the solve."""
    values = math.prod(stack.axes.shape)
    plain_pass = unpacked_bytes(stack) / _DISK_BYTES_PER_SECOND
    one_pass = plain_pass
    if stack.stored.is_encoded:
        place = _middle(stack)
        one_pass += _best_seconds(lambda: stack.read_place(place)) * values / place.values
    if batching.unpacks:  # which writes the copy, and reads it back
        return values * (_SURVEYING + _CHECKING) + one_pass + 4 * plain_pass
    return values * _SURVEYING + (1 + batching.decodings) * one_pass


def writing_seconds(output: Output, batching: Batching, is_real: bool) -> float:
    """The time for encoding and for reading back. Unless the image `is_real`, noise stands in for it."""
    stack = output.stack
    values = math.prod(stack.axes.shape)
    seconds = values * _CHECKING + 2 * output.disk_bytes(batching.is_direct) / _DISK_BYTES_PER_SECOND
    if output.writer.storage not in (Storage.SEGMENTS, Storage.CHUNK_FILES):
        return seconds
    sample = stack.read_place(_middle(stack)) if is_real else np.random.default_rng(0).normal(1000, 100, _SAMPLE_VALUES)
    return seconds + values * _coding_seconds(output.codec(output.expected_dtype), sample)


def checkpoint_seconds(size: float) -> float:
    """The time for a checkpoint of so many bytes, which are written and read back."""
    return 2 * size / _DISK_BYTES_PER_SECOND


def _middle(stack: Stack) -> Place:
    pixels = _SAMPLE_VALUES // math.prod(stack.depths)
    cells = Cells(stack.axes, stack.axes.with_footprint(stack.depths, stack.unit), pixels)
    return cells.place_of(len(cells.groups) // 2 * cells.per_group + cells.per_group // 2)


def _coding_seconds(codec: Codec, sample: Array) -> float:
    """Measure the seconds that a value takes to encode and decode."""
    chunk = codec.grid[0]
    with np.errstate(all="ignore"):
        values = np.resize(sample, shape_of(chunk)).astype(codec.dtype)
    return _best_seconds(lambda: codec.decode(codec.encode(values, chunk), chunk)) / values.size


def _best_seconds(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(_TRIALS):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return min(seconds)
