"""Holding the names of an array's chunk files against its metadata.

Zarr reads a chunk that it does not find as the fill value. So if it looks under the wrong names, all is blank.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from types import ModuleType
from typing import Any

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.formats.zarr.stores import METADATA_FILES, Store
from tvstokes_mpi.io.image.regions import Grid, Region

_MOST_TRIED = 1000  # files


def written(store: Store, array: Any) -> Iterator[tuple[Region, int]]:
    """The region and the size of each chunk or shard that has a file."""
    for name, size in store.files_below(array.path):
        if region := _region_of(name, array):
            yield region, size


def _region_of(name: str, array: Any) -> Region | None:
    """Return the region that the array reads from a file of this name, if any."""
    position = tuple(map(int, re.findall(r"\d+", name)))
    grid = Grid(array.shape, array.shards or array.chunks)
    if len(position) != array.ndim or array.metadata.encode_chunk_key(position) != name:
        return None
    if any(n >= count for n, count in zip(position, grid.counts, strict=True)):
        return None
    return grid.around(tuple(slice(n * size, n * size + 1) for n, size in zip(position, grid.sizes, strict=True)))


def as_its_files_are_named(zarr: ModuleType, store: Store, array: Any, title: str) -> Any | None:
    """The array itself, or one with the other separator in its chunks' names. None if it has no file at all."""
    files = (name for name, _ in store.files_below(array.path) if name not in METADATA_FILES)
    names = []
    for name in itertools.islice(files, _MOST_TRIED):
        if _region_of(name, array):
            return array
        names.append(name)
    if not names:
        return None
    other = zarr.Array(zarr.AsyncArray(_with_other_separator(array.metadata), array.store_path))
    if any(_region_of(name, other) for name in names):
        return other
    expected = array.metadata.encode_chunk_key((0,) * array.ndim)
    raise InputError(
        f"no chunk of {title} is found: its metadata call for names like {expected}, but it has {min(names)}"
    )


def _with_other_separator(metadata: Any) -> Any:
    other = {".": "/", "/": "."}
    if metadata.zarr_format == 2:
        return replace(metadata, dimension_separator=other[metadata.dimension_separator])
    encoding = metadata.chunk_key_encoding
    return replace(metadata, chunk_key_encoding=replace(encoding, separator=other[encoding.separator]))
