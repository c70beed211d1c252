"""Finding the image in an HDF5, NeXus or NetCDF-4 file."""

import math
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.formats.container import once_per_file
from tvstokes_mpi.io.formats.hdf5 import bigdataviewer, imaris, velox
from tvstokes_mpi.io.formats.hdf5.dialect import Dialect
from tvstokes_mpi.io.formats.hdf5.members import member_of, text, walk
from tvstokes_mpi.io.formats.hdf5.pointers import pointed_at
from tvstokes_mpi.io.formats.selection import (
    MOST_LISTED,
    is_accessory,
    is_smaller_copy,
    listing,
    several_images,
    without,
)

_MATRIX = 6 * 6  # values; a plane of no more is likelier a matrix than an image
_DATA_EXCHANGE = "/exchange/data"
_DIALECTS = (imaris.DIALECT, bigdataviewer.DIALECT, velox.DIALECT)
_GLIMPSE = 64  # bytes
_MARKUP = re.compile(rb'\{\s*"[ -~]+"\s*:|<\?xml')


def find(file: h5py.File, path: Path, name: str | None) -> tuple[str, h5py.Dataset]:
    """The dataset of that name, or else the one that the file offers."""
    name = _choose(file, path) if name is None else "/" + name.strip("/")
    link = file.get("denoised", getlink=True)
    if name == "/denoised" and isinstance(link, h5py.SoftLink):  # as in our outputs; the neighbours are at its target
        name = "/" + link.path.strip("/")
    dataset = member_of(file, name)
    if not isinstance(dataset, h5py.Dataset):
        members = dict(walk(file))
        if broken := next((each for each in members if f"{name}/".startswith(f"{each}/")), None):
            raise InputError(f"{broken} in {path} is {_described(members[broken])}")
        raise InputError(f"{path} has no dataset {name}{_listing(members)}")
    return name, dataset


def _described(member: Any) -> str:
    if isinstance(member, h5py.Dataset):
        return f"{member.shape} {member.dtype}"
    return f"a broken link to {getattr(member, 'filename', member.path)}"


def _listing(members: dict[str, Any]) -> str:
    shown = [f"{name} {_described(member)}" for name, member in list(members.items())[:MOST_LISTED]]
    return listing(shown, len(members))


def _signals(group: h5py.Group, prefix: str, seen: set[Any]) -> Iterator[str]:
    """The datasets that NeXus attributes name as the ones to show."""
    seen.add(group)
    signal, default = (text(group.attrs.get(key)) for key in ("signal", "default"))
    if signal and signal in list(group):
        yield f"{prefix}/{signal}"
        return
    for name in [default] if default in list(group) else group:
        member = member_of(group, name)
        if isinstance(member, h5py.Group) and member not in seen:
            yield from _signals(member, f"{prefix}/{name}", seen)
        elif isinstance(member, h5py.Dataset) and text(member.attrs.get("signal")) == "1":
            yield f"{prefix}/{name}"


def _long(member: Any) -> list[int]:
    """The lengths of the axes that are longer than one."""
    shape = getattr(member, "shape", None) or ()
    return [size for size in shape if size > 1]


def _is_matrix(dataset: h5py.Dataset) -> bool:
    """Whether it is a small matrix or a list of them. Frames that come last differ by their two long axes."""
    lengths = _long(dataset)
    has_frames_last = len(lengths) == 3 and min(lengths[:2]) ** 2 > _MATRIX
    return math.prod(lengths[-2:]) <= _MATRIX and not has_frames_last


def _holds_text(dataset: h5py.Dataset) -> bool:
    """Whether its bytes begin with JSON or XML, along its first or its last axis."""
    if dataset.dtype.itemsize > 1 or dataset.ndim != 2:
        return False
    with suppress(OSError):  # it may need a filter that is not loaded
        starts = dataset[:_GLIMPSE, 0].tobytes(), dataset[0, :_GLIMPSE].tobytes()
        return any(_MARKUP.match(start) for start in starts)
    return False


@once_per_file
def dialect_of(file: h5py.File) -> Dialect | None:
    """The instrument's dialect that a file has, if any."""
    return next((each for each in _DIALECTS if each.images(file)), None)


def _choose(file: h5py.File, path: Path) -> str:
    names = images_in(file, path)
    if len(names) > 1:
        members = {name: file[name] for name in names}
        raise InputError(several_images(path, "--dataset", f"--dataset {shlex.quote(names[0])}") + _listing(members))
    return names[0]


def images_in(file: h5py.File, path: Path) -> list[str]:
    """The names of the images that a file offers, which is at least one."""
    if dialect := dialect_of(file):
        return dialect.images(file)
    signals = []
    for name in _signals(file, "", set()):
        member = member_of(file, name)
        if member is None or len(_long(member)) >= 2:
            signals.append(name)
    if len(signals) == 1:
        return signals
    members = dict(walk(file))
    if _DATA_EXCHANGE in members:
        return [_DATA_EXCHANGE]
    datasets = {name: member for name, member in members.items() if isinstance(member, h5py.Dataset)}
    images = _main(datasets, {name: each for name, each in datasets.items() if _could_be_an_image(each)})
    has_image = any(not _is_matrix(image) for image in images.values())
    for name, link in members.items():
        # What another file holds may well be the image. A loose end within this file matters only if there is none.
        if name not in datasets and (isinstance(link, h5py.ExternalLink) or not has_image):
            hint = f"; if that is not the image, choose one with --dataset{_listing(images)}" if images else ""
            raise InputError(f"{name} in {path} is {_described(link)}{hint}")
    if not images and len(datasets) != 1:
        raise InputError(f"{path} has no dataset with a 2-D image{_listing(members)}")
    return list(images or datasets)


def other_images(file: h5py.File, main: list[str]) -> list[str]:
    """Return the names of the further datasets that could be images. An instrument's dialect knows its own."""
    if dialect_of(file):
        return []
    taken = {member_of(file, name) for name in main}
    others = []
    for name, member in walk(file):
        if isinstance(member, h5py.Dataset) and member not in taken and _could_be_an_image(member):
            others.append(name)
    return others


def _could_be_an_image(dataset: h5py.Dataset) -> bool:
    return len(_long(dataset)) >= 2 and dataset.dtype.kind in "iufc"


def _main(datasets: dict[str, h5py.Dataset], images: dict[str, h5py.Dataset]) -> dict[str, h5py.Dataset]:
    """Drop masks, thumbnails, coordinates, matrices, text and lower pyramid levels, unless no image would be left."""
    if len(images) < 2:
        return images
    serving: set[h5py.Dataset] = set()
    for each in datasets.values():
        for members in pointed_at(each, each.parent).values():
            serving.update(members.values())
    largest = max(images, key=lambda name: images[name].size)

    def is_matlabs_own(name: str) -> bool:
        return name.startswith("/#") or text(images[name].attrs.get("MATLAB_class")) in ("char", "logical")

    def is_text(name: str) -> bool:
        return _holds_text(images[name])

    def serves_another(name: str) -> bool:
        return is_accessory(name) or images[name] in serving or text(images[name].attrs.get("CLASS")) == "PALETTE"

    def is_small_matrix(name: str) -> bool:
        return _is_matrix(images[name]) and images[largest].size > _MATRIX and name != largest

    def is_level(name: str) -> bool:
        alike = re.sub(r"\d+", "", name) == re.sub(r"\d+", "", largest)
        return alike and is_smaller_copy(images[name].shape, images[largest].shape)

    left = list(images)
    for is_minor in (is_matlabs_own, is_text, serves_another, is_small_matrix, is_level):
        left = without(left, is_minor)
    return {name: images[name] for name in left}
