"""Opening the image in a Zarr store, and what the store says about it."""

import zipfile
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import require, without_warnings
from tvstokes_mpi.io.formats.base import Choice, Images
from tvstokes_mpi.io.formats.container import opened_once
from tvstokes_mpi.io.formats.zarr import keys, ome, search, xarray
from tvstokes_mpi.io.formats.zarr.contents import OUR_ATTRIBUTE, parts_of
from tvstokes_mpi.io.formats.zarr.stores import NODE_FILES, FolderStore, Store, ZipStore, is_folder_store
from tvstokes_mpi.io.image.description import VALUE_ATTRIBUTES, Description
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options.options import Options


@dataclass
class Native:
    """What a Zarr input has that only a Zarr output can keep.

    `levels` are the image and its smaller copies, by their names in the `group`. A store of one array has no group.
    """

    levels: dict[str, Any]
    group: dict[str, Any] | None = None  # its attributes
    is_level: bool = False  # whether the array is one of an OME-Zarr image
    companions: dict[str, Any] = field(default_factory=dict)
    is_described_outside: bool = False  # by a group around the array that was named, which an output does not get

    @property
    def is_ome(self) -> bool:
        """Whether an output like it is OME-Zarr."""
        return self.is_level and not self.is_described_outside


def library(purpose: str) -> ModuleType:
    """zarr-python, or a refusal that says how to get it."""
    zarr = require("zarr", purpose)
    if not hasattr(zarr, "create_array"):
        raise InputError(f"{purpose} needs zarr 3 or later; install it with: pip install --upgrade zarr")
    return zarr


def _open_store(path: Path, files: ExitStack) -> Store:
    zarr = library(f"reading {path}")
    if path.is_file() and zipfile.is_zipfile(path):
        return ZipStore(zarr, path, files)
    if not is_folder_store(path):
        raise InputError(f"{path} is no Zarr store: it has none of {', '.join(NODE_FILES)}")
    return FolderStore(zarr, path)


def list_images(path: Path) -> Images:
    """List the images of a store."""
    with ExitStack() as files, without_warnings():
        images = dict(search.images_in(_open_store(path, files).root))
        main = search.main_images(images)
    return Images(list(map(Choice.of_dataset, main)), sorted(set(images) - set(main)))


def open_image(path: Path, options: Options, files: ExitStack) -> Stored:
    """Open the image in a store that the options ask for, or else the only one."""
    zarr = library(f"reading {path}")
    with without_warnings():  # of foreign files in the store, and of codecs beyond the standard
        store = opened_once(_open_store, path, files)
        name, node = search.choose(store.root, path, options)
        if search.is_array(store.root):
            about = _describe_alone(zarr, node, path)
        else:
            about = _describe_in_store(store, name, node, path)
        native = about.native
        assert isinstance(native, Native)
        level, array = next(iter(native.levels.items()))
        inner = array.path.removeprefix(store.root.path).strip("/")
        stored = Stored(array, f"/{inner} in {path}" if inner else str(path), about, array.chunks, is_encoded=True)
        found = keys.as_its_files_are_named(zarr, store, array, stored.name)
    if found is None:
        stored.is_unwritten = True
    elif found is not array:
        stored.array = native.levels[level] = found
        key = found.metadata.encode_chunk_key((0,) * array.ndim)
        stored.cautions.append(f"the chunks of {stored.name} are named like {key}, which its metadata do not say")
    about.compressed = bool(array.compressors)
    _add_values(stored, native, options)
    stored.list_written = partial(keys.written, store, stored.array)
    if path.is_dir():
        stored.files = [path, *(path / inner / name for name in NODE_FILES if (path / inner / name).exists())]
        stored.list_parts = partial(parts_of, path, array)
    return stored


def _describe_in_store(store: Store, name: str, node: Any, path: Path) -> Description:
    """The `node` is an image's group, or an array in a group."""
    group, key = node, ""
    if search.is_array(node):
        group, key = _group_around(store.root, name.strip("/"))
    if key and key not in ome.level_names(group.attrs):
        native = Native({key: node}, dict(group.attrs), companions=xarray.companions_of(node, group))
        about = xarray.describe(node, native.companions)
        if set(group.attrs) - {OUR_ATTRIBUTE}:
            about.extras.append("the group's attributes")
    else:
        attributes = ome.from_level(dict(group.attrs), key)
        native = Native({level: group.get(level) for level in ome.level_names(attributes)}, attributes, is_level=True)
        if absent := [level for level, array in native.levels.items() if array is None]:
            raise InputError(f"{path} lacks the array {absent[0]}, which its OME-Zarr metadata lists")
        about = ome.describe(attributes, next(iter(native.levels.values())).shape)
    about.native = native
    about.dropped += search.left_behind(store, group, [*native.levels.values(), *native.companions.values()])
    return about


def _group_around(root: Any, name: str) -> tuple[Any, str]:
    """The image of which an array is a level, or else its own group. And its name there."""
    parts = name.split("/")
    for depth in range(len(parts)):
        group = root.get("/".join(parts[:depth])) if depth else root
        key = "/".join(parts[depth:])
        if group is not None and key in ome.level_names(group.attrs):
            break
    return group, key


def _describe_alone(zarr: ModuleType, array: Any, path: Path) -> Description:
    """An array that was named by its own path. The folders around it may be groups that give its axes."""
    native = Native({"": array})
    about = xarray.describe(array, {})
    path = path.resolve()
    top = path
    while is_folder_store(top.parent) and top.parent != top:
        top = top.parent
    if top != path:
        group, key = _group_around(FolderStore(zarr, top).root, path.relative_to(top).as_posix())
        if key in ome.level_names(group.attrs):
            about = ome.describe(ome.from_level(dict(group.attrs), key, alone=True), array.shape)
            native.is_level = True
            native.is_described_outside = True
        elif companions := xarray.companions_of(group[key], group):
            about = xarray.describe(array, companions)
            native.is_described_outside = True
    about.native = native
    return about


def _add_values(stored: Stored, native: Native, options: Options) -> None:
    """Record the values' unit and scale, and the values that stand for missing pixels."""
    array = next(iter(native.levels.values()))
    about = stored.description
    about.values = {name: array.attrs[name] for name in VALUE_ATTRIBUTES if name in array.attrs}
    if array.dtype.kind not in "iuf":
        return
    is_fill_missing = xarray.takes_fill_as_missing(array) and not native.is_level
    about.markers = xarray.markers_of(array, is_fill_missing)
    if is_fill_missing and array.fill_value == 0 and options.missing is None:  # which may be no more than a default
        stored.cautions.append(
            f"0 marks missing pixels in {stored.name}, as it does for xarray; --missing none makes it data"
        )
