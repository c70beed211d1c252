"""The quickest way to read regions of a dataset."""

import math
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io.disk.files import OpenFile
from tvstokes_mpi.io.disk.raw import RawArray
from tvstokes_mpi.io.formats.hdf5.chunks import Filters
from tvstokes_mpi.io.formats.hdf5.sources import filters_of
from tvstokes_mpi.io.image.arrays import ChunkedArray, viewed_as
from tvstokes_mpi.io.image.regions import Grid, Region
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.workspace import Array

_SHUFFLE, _DEFLATE = h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE
_OWN_PIPELINES: tuple[list[int], ...] = ([], [_DEFLATE], [_SHUFFLE, _DEFLATE])
_LARGEST_PLAIN_CHUNK = 1 << 22  # bytes; of a larger one that is not compressed, only the rows that are needed are read


class _Chunks(ChunkedArray):
    """Each chunk in one call. HDF5 would read one that is not compressed row by row."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.shape = dataset.shape
        self.dtype = dataset.dtype
        self.grid = Grid(dataset.shape, dataset.chunks)
        self._dataset = dataset
        codes = filters_of(dataset)
        self._filters = Filters(self.grid, self.dtype, shuffles=_SHUFFLE in codes, deflates=_DEFLATE in codes)

    def read_chunk(self, chunk: Region) -> Array:
        """Read and decode a chunk.

        Leave it to HDF5 if the chunk was never written, has skipped a filter, or is damaged.
        """
        with suppress(Exception):
            skipped, data = self._dataset.id.read_direct_chunk([part.start for part in chunk])
            if not skipped:
                return self._filters.decode(data, chunk)
        return np.asarray(self._dataset[chunk])


def stored(
    dataset: h5py.Dataset, dtype: np.dtype[Any], origins: list[h5py.Dataset], title: str, files: ExitStack
) -> Stored:
    """The values of a dataset as that `dtype`. Its `origins` are itself, and the sources of a virtual one."""
    alike = [each for each in origins if each.ndim == dataset.ndim]
    chunks = next((each.chunks for each in alike if each.chunks), None)
    result = Stored(dataset, title, chunks=chunks, is_encoded=any(map(filters_of, origins)))
    if not chunks:
        result.order = "C"
    if _is_as_in_memory(dataset):
        if dataset.chunks and _has_own_pipeline(dataset):
            result.array = _Chunks(dataset)
            result.is_encoded = True
        elif (offset := _offset_of(dataset)) is not None:  # HDF5 would read 64 KiB for every short row
            file = files.enter_context(OpenFile.for_reading(Path(dataset.file.filename)))
            result.array = RawArray(file, offset, dataset.shape, dataset.dtype).checked()
    if dtype != dataset.dtype:
        result.array = viewed_as(result.array, dtype)
    if dataset.chunks:
        result.list_written = partial(_written, dataset)
    return result


def _written(dataset: h5py.Dataset) -> list[tuple[Region, int]]:
    grid = Grid(dataset.shape, dataset.chunks)
    found = []

    def enter(chunk: Any) -> None:
        found.append((grid.around(tuple(slice(start, start + 1) for start in chunk.chunk_offset)), chunk.size))

    with suppress(AttributeError):  # HDF5 before 1.12.3 can only search for each chunk anew
        dataset.id.chunk_iter(enter)
    return found


def _is_as_in_memory(dataset: h5py.Dataset) -> bool:
    """Whether its values need no conversion, as those with odd numbers of bits do."""
    if dataset.is_virtual or dataset.dtype.kind not in "iuf":
        return False
    return bool(dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype))


def _has_own_pipeline(dataset: h5py.Dataset) -> bool:
    codes = filters_of(dataset)
    if not codes and math.prod(dataset.chunks) * dataset.dtype.itemsize > _LARGEST_PLAIN_CHUNK:
        return False
    return codes in _OWN_PIPELINES


def _offset_of(dataset: h5py.Dataset) -> int | None:
    """Return the file offset of a dataset's values, or None unless they are contiguous."""
    if dataset.chunks or dataset.external or dataset.id.get_space_status() != h5py.h5d.SPACE_STATUS_ALLOCATED:
        return None
    offset: int | None = dataset.id.get_offset()
    return offset
