"""The files of a Zarr store on a disk: which belong to an array, and whether all belong to one image."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from tvstokes_mpi.io.disk.trees import walk
from tvstokes_mpi.io.failures import without_warnings
from tvstokes_mpi.io.formats.zarr import ome
from tvstokes_mpi.io.formats.zarr.stores import METADATA_FILES

DIMENSIONS = "_ARRAY_DIMENSIONS"  # xarray's names of the axes, in Zarr 2
OUR_ATTRIBUTE = "tvstokes"

_CHUNK_KEY = re.compile(r"(c|\d+)([./]\d+)*")  # or its beginning


def dimension_names(array: Any) -> list[str]:
    """A name for each axis, which may be empty, or none at all."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get(DIMENSIONS) or ()
    if len(names) != array.ndim:
        return []
    return list(map(_or_empty, names))


def _or_empty(name: str | None) -> str:
    return name or ""


def companion_names(array: Any) -> list[str]:
    """The names by which an array points at its coordinates, in xarray's way."""
    names = dimension_names(array)
    for attribute in ("coordinates", "grid_mapping"):
        names += str(array.attrs.get(attribute, "")).split()
    return [name for name in names if name]


def parts_of(root: Path, array: Any) -> Iterator[Path]:
    """The files and folders that hold an array's values, and the metadata of it and of the groups around it."""
    inner = Path(array.path.strip("/"))
    for level in (inner, *inner.parents):
        for name in METADATA_FILES:
            yield root / level / name
    yield from _chunks(root / inner, levels=array.ndim - 1)


def _chunks(folder: Path, levels: int) -> Iterator[Path]:
    """Nested chunks come by whole folders, so that listing these is little work."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if not _CHUNK_KEY.fullmatch(entry.name):
                continue
            if levels > 0 and entry.is_dir():
                yield from _chunks(folder / entry.name, levels - 1)
            else:
                yield folder / entry.name


def is_one_image(zarr: ModuleType, folder: Path) -> bool:
    """Whether every file in a folder belongs to one array, to one pyramid, or to one output of ours."""
    try:
        with without_warnings():
            root = zarr.open(zarr.storage.LocalStore(folder, read_only=True), mode="r")
            arrays = {Path(name) for name in _arrays_of_the_image(root)}
    except Exception:  # what cannot be read is not known to be an image
        return False
    if not arrays:
        return False
    nodes = arrays.union(*(array.parents for array in arrays))
    return all(_belongs(entry.path.relative_to(folder), nodes, arrays) for entry in walk(folder))


def _arrays_of_the_image(root: Any) -> list[str]:
    """Return the names of the image's arrays.

    A plain group that we did not write has none, even if it holds just one array.
    """
    if hasattr(root, "shape"):
        return [""]
    if ome.multiscale_of(root.attrs):
        return ome.level_names(root.attrs)
    ours = {name: array for name, array in root.arrays() if OUR_ATTRIBUTE in array.attrs}
    if OUR_ATTRIBUTE not in root.attrs or len(ours) != 1:
        return []
    name, array = ours.popitem()
    return [name, *companion_names(array)]


def _belongs(path: Path, nodes: set[Path], arrays: set[Path]) -> bool:
    """Whether a path within the store is one of the `nodes`, a node's metadata, or a chunk of one of the `arrays`."""
    if path in nodes:
        return True
    if path.name in METADATA_FILES:
        return path.parent in nodes
    for array in arrays:
        if path.is_relative_to(array) and _CHUNK_KEY.fullmatch(path.relative_to(array).as_posix()):
            return True
    return False
