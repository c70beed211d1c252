"""Finding the image in a Zarr store, and what else the store holds."""

import math
import re
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.formats.container import is_taken, once_per_file
from tvstokes_mpi.io.formats.selection import is_accessory, is_smaller_copy, listing, several_images, without
from tvstokes_mpi.io.formats.zarr import ome
from tvstokes_mpi.io.formats.zarr.contents import OUR_ATTRIBUTE
from tvstokes_mpi.io.formats.zarr.stores import METADATA_FILES, Store
from tvstokes_mpi.options.options import Options

_NAMES = {"labels": "the labels", "tables": "the tables", "OME": "the OME-XML"}


def is_array(node: Any) -> bool:
    """Whether a node is an array, and not a group."""
    return hasattr(node, "shape")


def images_in(node: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Arrays of two or more dimensions, and the groups of OME-Zarr's images."""
    if (is_array(node) and sum(size > 1 for size in node.shape) >= 2) or ome.multiscale_of(node.attrs):
        yield name, node
    elif not is_array(node):
        for key, member in sorted(node.members(), key=lambda pair: (len(pair[0]), pair[0])):
            yield from images_in(member, f"{name}/{key}")


def main_images(images: dict[str, Any]) -> list[str]:
    """The names of the images, without masks, coordinates and a pyramid's lower levels."""
    shapes = {key: each.shape for key, each in images.items() if is_array(each)}
    largest = max(shapes.values(), key=math.prod, default=())
    coordinates = set()
    for key in shapes:
        coordinates.update(str(images[key].attrs.get("coordinates", "")).split())

    def serves_another(key: str) -> bool:
        return is_accessory(key) or key.rpartition("/")[2] in coordinates

    def is_level(key: str) -> bool:
        return key in shapes and bool(re.search(r"\d", key)) and is_smaller_copy(shapes[key], largest)

    return [key for key in without(list(images), serves_another) if not is_level(key)]


def choose(root: Any, path: Path, options: Options) -> tuple[str, Any]:
    """The name and the node of the image that the options ask for, or else of the only one."""
    name = "/" + (options.dataset or "").strip("/")
    node = root
    if name != "/":
        node = None if is_array(root) else root.get(name[1:])
    if node is None:
        raise InputError(f"{path} has no dataset {name}{_listing(dict(images_in(root)))}")
    if is_array(node) and not options.series:
        return name, node
    images = dict(images_in(node, name.rstrip("/")))
    if not images:
        raise InputError(f"{path} has no image")
    if options.series is not None:
        if options.series >= len(images):
            raise InputError(f"{path} has no series {options.series}{_listing(images)}")
        return list(images.items())[options.series]
    main = main_images(images)
    if len(main) != 1:
        example = f"--dataset {shlex.quote(main[0])}"
        raise InputError(several_images(path, "--dataset or --series", example) + _listing(images))
    return main[0], images[main[0]]


def _listing(images: dict[str, Any]) -> str:
    entries = []
    for key, each in images.items():
        entries.append(f"{key} {each.shape} {each.dtype}" if is_array(each) else key)
    return listing(entries, len(entries))


def left_behind(store: Store, group: Any, used: Iterable[Any]) -> list[str]:
    """The names of all in a store that is neither a `used` array nor on the way to one.

    Of the groups on that way, only the image's own `group` has its attributes copied.
    """
    top = PurePosixPath(store.root.path)
    arrays = {PurePosixPath(array.path) for array in used}
    on_the_way: set[PurePosixPath] = set()
    for array in arrays:
        on_the_way.update(folder for folder in array.parents if folder.is_relative_to(top))
    names = []
    for folder in sorted(on_the_way):
        inner = folder.relative_to(top)
        for name in _not_taken(store, folder):
            if name in METADATA_FILES or name.startswith(".") or folder / name in arrays | on_the_way:
                continue
            names.append(_NAMES.get(name, f"/{inner / name} in the store"))
        node = store.root.get(str(inner)) if inner.parts else store.root
        if node is not None and node.path != group.path and set(node.attrs) - {OUR_ATTRIBUTE}:
            names.append(ome.name_of_layout(node.attrs) or f"the attributes of /{'/'.join(inner.parts)}")
    return names


@once_per_file
def _not_taken(store: Store, folder: PurePosixPath) -> list[str]:
    inner = "/" / folder.relative_to(store.root.path)
    return sorted(name for name in store.names_in("/".join(folder.parts)) if not is_taken(str(inner / name)))
