"""Finding the image in a Zarr store, and what the store says about it."""

import base64
import math
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import require
from tvstokes_mpi.io.formats.selection import is_accessory, is_smaller_copy, listing
from tvstokes_mpi.io.formats.zarr import ome
from tvstokes_mpi.io.formats.zarr.contents import DIMENSIONS, companion_names, dimension_names, parts_of
from tvstokes_mpi.io.image import markers
from tvstokes_mpi.io.image.description import VALUE_ATTRIBUTES, Description, by_names, with_coordinates
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options import Options

_METADATA = ("zarr.json", ".zarray", ".zgroup")
_MOST_COPIED = 1 << 22  # values of a coordinate


@dataclass
class Native:
    """`levels` are the image and its smaller copies, by their names in the `group`. A store of one array has none."""

    levels: dict[str, Any]
    group: dict[str, Any] | None = None  # its attributes
    is_ome: bool = False
    companions: dict[str, Any] = field(default_factory=dict)


def is_store(path: Path) -> bool:
    return path.is_dir() and any((path / name).is_file() for name in _METADATA)


def library(purpose: str) -> Any:
    zarr = require("zarr", purpose)
    if not hasattr(zarr, "create_array"):
        raise InputError(f"{purpose} needs zarr 3 or later; install it with: pip install --upgrade zarr")
    return zarr


def _is_array(node: Any) -> bool:
    return hasattr(node, "shape")


def _images(node: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Arrays of two or more dimensions, and the groups of OME-Zarr's images."""
    if (_is_array(node) and sum(size > 1 for size in node.shape) >= 2) or ome.multiscale_of(node.attrs):
        yield name, node
    elif not _is_array(node):
        for key, member in sorted(node.members(), key=lambda pair: (len(pair[0]), pair[0])):
            yield from _images(member, f"{name}/{key}")


def _choose(root: Any, path: Path, options: Options) -> tuple[str, Any]:
    name = "/" + (options.dataset or "").strip("/")
    node = root if name == "/" else None if _is_array(root) else root.get(name[1:])
    if node is not None and _is_array(node) and not options.series:
        return name, node
    images = dict(_images(root) if node is None else _images(node, name.rstrip("/")))
    entries = [f"{key} {each.shape} {each.dtype}" if _is_array(each) else key for key, each in images.items()]
    if node is None or not images or (options.series or 0) >= len(images):
        wanted = f"dataset {name}" if node is None else f"series {options.series}" if images else "image"
        raise InputError(f"{path} has no {wanted}{listing(entries, len(entries))}")
    if options.series is not None:
        return list(images.items())[options.series]
    shapes = {key: each.shape for key, each in images.items() if _is_array(each)}
    largest = max(shapes.values(), key=math.prod, default=())
    named = {word for key in shapes for word in str(images[key].attrs.get("coordinates", "")).split()}
    main = [key for key in images if not is_accessory(key) and key.rpartition("/")[2] not in named] or list(images)
    main = [
        key for key in main if not (key in shapes and re.search(r"\d", key) and is_smaller_copy(shapes[key], largest))
    ]
    if len(main) != 1:
        raise InputError(
            f"{path} has several images, so choose one with --dataset or --series{listing(entries, len(entries))}"
        )
    return main[0], images[main[0]]


def open_image(path: Path, options: Options, files: ExitStack) -> Stored:
    zarr = library(f"reading {path}")
    if not is_store(path):
        raise InputError(f"{path} is no Zarr store: it has none of {', '.join(_METADATA)}")
    with warnings.catch_warnings(action="ignore"):  # of foreign files in the store, and of codecs beyond the standard
        root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        name, node = _choose(root, path, options)
        place, _, key = name.strip("/").rpartition("/")
        if _is_array(node):
            group = None if node is root else root[place] if place else root
        else:
            group, key = node, ""
        if group is not None and (not key or key in ome.level_names(group.attrs)):
            attributes = ome.from_level(dict(group.attrs), key)
            native = Native({level: group.get(level) for level in ome.level_names(attributes)}, attributes, is_ome=True)
            if absent := [level for level, array in native.levels.items() if array is None]:
                raise InputError(f"{path} lacks the array {absent[0]}, which its OME-Zarr metadata lists")
            about = ome.describe(attributes, next(iter(native.levels.values())).shape)
            about.dropped = ["the labels"] * ("labels" in group)
        else:
            native = Native({key: node}, None if group is None else dict(group.attrs))
            about = _describe(node, group, native)
    array = next(iter(native.levels.values()))
    about.native, about.compressed = native, bool(array.compressors)
    _add_values(about, array, native)
    inner = array.path.strip("/")
    title = f"/{inner} in {path}" if inner else str(path)
    stored = Stored(array, title, about, array.chunks, is_encoded=True)
    stored.files = [path, *(path / inner / name for name in _METADATA if (path / inner / name).exists())]
    stored.list_parts = partial(parts_of, path, array)
    return stored


def _describe(array: Any, group: Any, native: Native) -> Description:
    """By xarray's conventions."""
    names = dimension_names(array) or [""] * array.ndim
    axes = list(by_names(names, array.shape))
    about = Description(
        extras=["the attributes"] * bool(set(array.attrs) - {DIMENSIONS, *VALUE_ATTRIBUTES, *markers.CF_VALUES})
    )
    for name in companion_names(array) if group is not None else ():
        if _is_array(each := group.get(name)) and each.path != array.path:
            if each.size > _MOST_COPIED:
                about.dropped.append(f"the array {name}")
                continue
            native.companions[name] = each
            if name in names:
                n = names.index(name)
                axes[n] = with_coordinates(axes[n], each[...], str(each.attrs.get("units", "")))
                if axes[n].role == "C" and each.dtype.kind in "OUT":
                    about.channel_names, about.colour = tuple(map(str, each[...])), "channels"
            if name not in names or not (axes[n].spacing or (axes[n].role == "C" and about.channel_names)):
                about.extras.append(f"the array {name}")
    about.axes = tuple(axes)
    return about


def _add_values(about: Description, array: Any, native: Native) -> None:
    declared, fill = dict(array.attrs), array.fill_value
    about.values = {name: declared[name] for name in VALUE_ATTRIBUTES if name in declared}
    if array.dtype.kind not in "iuf":
        return
    with suppress(KeyError, TypeError, ValueError, struct.error):  # xarray's way to store a float exactly
        (declared["_FillValue"],) = struct.unpack("<d", base64.b64decode(declared["_FillValue"], validate=True))
    # The fill value is what unwritten chunks hold. xarray's Zarr 2 makes it the marker, but 0 is only the default.
    if fill is not None and (np.isnan(fill) or (fill != 0 and DIMENSIONS in declared and not native.is_ome)):
        declared.setdefault("_FillValue", fill)
    about.markers = markers.by_cf(array.dtype, declared)
