"""What a NeXus file says of a detector's frames: that they are frames, which are darks or flats, and the bad pixels."""

import re
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io.formats.container import once_per_file
from tvstokes_mpi.io.formats.hdf5 import sources
from tvstokes_mpi.io.formats.hdf5.meaning import Native
from tvstokes_mpi.io.formats.hdf5.members import datasets_among, member_of, text
from tvstokes_mpi.io.image.arrays import Computed
from tvstokes_mpi.io.image.description import with_last_axes_as_plane
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.workspace import Array

_UNUSABLE = 0xFFFF  # the bits of a mask that rule a pixel out. The higher ones only tag it
_MASK = re.compile(r"pixel_mask(_\d+)?")
_ON_THE_WAY = ("NXentry", "NXsubentry", "NXinstrument")


def amend(native: Native, stored: Stored) -> None:
    """Add what the image's detector says, or the group that lists it."""
    dataset, group = native.dataset, native.group
    detector = _detector_of(native.file, dataset, group)
    holders = [group, detector] if detector else [group]
    keys = _image_keys(dataset, holders, stored)
    masks = _masks(dataset, holders, stored)
    about = stored.description
    if masks or ((detector or keys is not None) and "Y" not in about.roles):
        about.axes = with_last_axes_as_plane(about.axes)
    if keys is not None:
        about.reference_frames = tuple(np.flatnonzero(keys > 0).tolist())
    if masks:
        stored.mask = Computed(dataset.shape[-2:], bool, lambda index: _is_usable(masks, index))


def _detector_of(file: h5py.File, dataset: h5py.Dataset, group: h5py.Group) -> h5py.Group | None:
    """Return the NXdetector that holds the dataset. One that holds no data serves the NXdata of its own entry."""
    if _class_of(group) == "NXdetector":
        return group
    detectors = _detectors_in(file)
    for detector in detectors:
        if member_of(detector, "data") == dataset:
            return detector
    if _class_of(group) != "NXdata":
        return None
    own = [each for each in detectors if each.name.startswith(f"{group.parent.name}/")]
    if len(own) == 1 and "data" not in own[0]:
        return own[0]
    return None


@once_per_file
def _detectors_in(file: h5py.File) -> list[h5py.Group]:
    return list(_detectors_below(file, len(_ON_THE_WAY)))


def _detectors_below(group: h5py.Group, depth: int) -> Iterator[h5py.Group]:
    for name in group:
        member = member_of(group, name)
        if not isinstance(member, h5py.Group):
            continue
        if _class_of(member) == "NXdetector":
            yield member
        elif depth and _class_of(member) in _ON_THE_WAY:
            yield from _detectors_below(member, depth - 1)


def _class_of(group: h5py.Group) -> str:
    return text(group.attrs.get("NX_class"))


def _image_keys(dataset: h5py.Dataset, holders: list[h5py.Group], stored: Stored) -> Array | None:
    """Return each frame's key: 0 for a projection, 1 for a flat, 2 for a dark, and 3 if it is invalid."""
    for holder in holders:
        for keys in datasets_among(holder, ["image_key"]).values():
            if dataset.ndim > 2 and keys.size == len(dataset) and keys.dtype.kind in "iuf":
                return np.ravel(keys[()])
            if dataset.ndim > 2:
                stored.cautions.append(
                    f"{keys.name} has {keys.size} entries for {len(dataset)} frames, so all are denoised, "
                    "with any darks and flats among them"
                )
                return None
    return None


def _masks(dataset: h5py.Dataset, holders: list[h5py.Group], stored: Stored) -> list[h5py.Dataset]:
    """Return the masks that apply. Eiger's files have theirs in a group of their own."""
    found: list[h5py.Dataset] = []
    for holder in holders:
        if _class_of(holder) in ("NXdata", "NXdetector"):
            names = [*filter(_MASK.fullmatch, holder), "detectorSpecific/pixel_mask"]
            found += datasets_among(holder, names).values()
    masks = []
    for mask in dict.fromkeys(found):
        if mask == dataset:
            continue
        if mask.shape == dataset.shape[-2:] and mask.dtype.kind in "iub":
            sources.load_filters(mask, mask.name)
            masks.append(mask)
        else:
            stored.cautions.append(
                f"{mask.name} is no mask of whole numbers for one frame, so it is not used; "
                "name the value of bad pixels with --missing"
            )
    return masks


def _is_usable(masks: list[h5py.Dataset], index: tuple[Any, ...]) -> Array:
    return np.asarray(np.logical_and.reduce([mask[index].astype(np.int64) & _UNUSABLE == 0 for mask in masks]))
