"""Choosing which members of an HDF5 input go with the result into an HDF5 output. `grafting.py` copies them."""

import re
from contextlib import ExitStack
from dataclasses import dataclass
from enum import Enum, auto

import h5py

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.formats.hdf5 import sources
from tvstokes_mpi.io.formats.hdf5.meaning import Native
from tvstokes_mpi.io.formats.hdf5.members import Identity, datasets_among, identity_of, member_of
from tvstokes_mpi.io.formats.hdf5.pointers import OBSOLETE, base_name, pointed_at
from tvstokes_mpi.io.formats.selection import is_smaller_copy

OTHER_IMAGES = 32 << 20  # bytes in all, beside darks, flats and masks
MOST_MEMBERS = 10_000
SMALL = 1 << 12  # bytes of a dataset that is simply held in memory

_HELD = 16 << 20  # bytes in all of larger datasets that must be held too, as their values have no fixed size
_VALUE_OF_ANY_SIZE = 256  # bytes, assumed
_REFERENCE = re.compile("dark|flat|white|mask", re.IGNORECASE)
_OF_AN_EARLIER_RUN = ("/tau", "/plane_parameters")


class Kind(Enum):
    """What stands at a path of the output."""

    IMAGE = auto()
    GROUP = auto()
    DATASET = auto()
    TYPE = auto()
    HARD_LINK = auto()
    SOFT_LINK = auto()


@dataclass(frozen=True)
class Member:
    """A `path` that the output shares with the input. A link has a `target`."""

    path: str
    kind: Kind
    target: str = ""


def can_be_streamed(dataset: h5py.Dataset) -> bool:
    """Return whether a dataset's values have a fixed size, so that they can be copied part by part."""
    return bool(dataset.shape) and dataset.dtype.kind in "iufcbS"


class Tree:
    """The `members` to copy, with each group before what it holds, and the names of what is `left_out`.

    `reserved` are the names that the output has for other things.
    """

    def __init__(self, native: Native, reserved: set[str]) -> None:
        self.members: list[Member] = []
        self.left_out: list[str] = []
        self.streamed_bytes = 0
        self._native = native
        self._image = identity_of(native.dataset)
        self._file = native.file
        self._reserved = {f"/{name}" for name in reserved}
        if "tvstokes_mpi_version" in self._file.attrs:
            self._reserved.update(_OF_AN_EARLIER_RUN)
        self._companions = {f"/{name}": identity_of(each) for name, each in native.companions.items()}
        pointed = pointed_at(native.dataset, native.group)
        self._obsolete = {identity_of(each) for name in OBSOLETE for each in pointed.get(name, {}).values()}
        self._seen: dict[Identity, str] = {identity_of(self._file): "/"}
        self._room_for_images = OTHER_IMAGES
        self._room_to_hold = _HELD
        self._walk(self._file, "")

    def _walk(self, group: h5py.Group, place: str) -> None:
        names = self._native.beside.get(place)
        if names is None:
            names = list(group)
        elif self._native.path.startswith(f"{place}/"):
            on_the_way = self._native.path.removeprefix(f"{place}/").partition("/")[0]
            names = list(dict.fromkeys([on_the_way, *names]))
        for number, name in enumerate(names):
            path = f"{place}/{name}"
            if len(self.members) >= MOST_MEMBERS and not f"{self._native.path}/".startswith(f"{path}/"):
                self.left_out.append(f"{len(names) - number} more members of {place or '/'}")
                return
            self._visit(group, name, path)

    def _visit(self, group: h5py.Group, name: str, path: str) -> None:
        member = member_of(group, name)
        if member is None:
            self.left_out.append(f"the broken link {path}")
            return
        identity = identity_of(member)
        link = group.get(name, getlink=True)
        if path == "/denoised" and identity == self._image:
            return
        if path in self._reserved or self._companions.get(path, identity) != identity:
            self._leave_out(member, path)
        elif isinstance(link, h5py.SoftLink) and group.file == self._file and not self._leads_to_image(path):
            self.members.append(Member(path, Kind.SOFT_LINK, link.path))
        elif identity == self._image:
            self.members.append(Member(path, Kind.IMAGE))
        elif identity in self._seen:
            if self._seen[identity]:
                self.members.append(Member(path, Kind.HARD_LINK, self._seen[identity]))
        elif isinstance(member, h5py.Dataset) and path not in self._companions and not self._admits(member, path):
            self._seen[identity] = ""
            self._leave_out(member, path)
        else:
            self._seen[identity] = path
            self.members.append(Member(path, _kind_of(member)))
            if isinstance(member, h5py.Group):
                self._walk(member, path)

    def _leads_to_image(self, path: str) -> bool:
        return f"{self._native.path}/".startswith(f"{path}/")

    def _leave_out(self, member: h5py.HLObject, path: str) -> None:
        is_beside_image = path.rpartition("/")[0] == self._native.path.rpartition("/")[0]
        kind = "group" if isinstance(member, h5py.Group) else "dataset"
        self.left_out.append(f"the {kind} {base_name(path) if is_beside_image else path}")

    def _admits(self, dataset: h5py.Dataset, path: str) -> bool:
        """Return whether a dataset is to be copied, and if so count it against the limits."""
        if self._is_of_noisy_values(dataset, path) or not _can_be_read(dataset):
            return False
        size = (dataset.size or 0) * (_VALUE_OF_ANY_SIZE if dataset.dtype.hasobject else dataset.dtype.itemsize)
        if size <= SMALL:
            return True
        if not can_be_streamed(dataset):
            if size > self._room_to_hold:
                return False
            self._room_to_hold -= size
            return True
        is_image = sum(length > 1 for length in dataset.shape) >= 2
        if is_image and not _REFERENCE.search("/".join(path.split("/")[-2:])):
            if size > self._room_for_images:
                return False
            self._room_for_images -= size
        self.streamed_bytes += size
        return True

    def _is_of_noisy_values(self, dataset: h5py.Dataset, path: str) -> bool:
        """Return whether a dataset holds the image's uncertainties, or a lower level of its pyramid."""
        image = self._native.dataset
        if identity_of(dataset) in self._obsolete:
            return True
        if dataset.shape == image.shape and base_name(path) == "errors":
            return image in datasets_among(dataset.parent, dataset.parent).values()
        if dataset.shape == image.shape and path.endswith("_errors"):
            return bool(member_of(self._file, path.removesuffix("_errors")) == image)
        is_named_alike = re.sub(r"\d+", "", path) == re.sub(r"\d+", "", self._native.path)
        return is_named_alike and is_smaller_copy(dataset.shape or (), image.shape)


def _kind_of(member: h5py.HLObject) -> Kind:
    if isinstance(member, h5py.Group):
        return Kind.GROUP
    return Kind.DATASET if isinstance(member, h5py.Dataset) else Kind.TYPE


def _can_be_read(dataset: h5py.Dataset) -> bool:
    """Return whether its values can be had, and would mean the same in another file."""
    if dataset.id.get_type().detect_class(h5py.h5t.REFERENCE):
        return False
    try:
        with ExitStack() as files:
            origins = [dataset, *sources.virtual_sources(dataset, dataset.name, files, {})]
            for origin in origins:
                sources.load_filters(origin, dataset.name)
            is_whole = all(len(sources.external_files(each)) == len(each.external or ()) for each in origins)
            return is_whole and dataset.dtype is not None
    except (InputError, TypeError):  # the latter for a type that NumPy does not have
        return False
