"""What the attributes and the neighbours of a dataset say about it."""

from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io.formats.container import once_per_file
from tvstokes_mpi.io.formats.hdf5.axes import MOST_COPIED, Coordinates, axes_of
from tvstokes_mpi.io.formats.hdf5.members import Attributes, attributes_of, datasets_among, text
from tvstokes_mpi.io.formats.hdf5.pointers import (
    OBSOLETE,
    base_name,
    is_only_a_dimension,
    pointed_at,
    scales_of,
    still_valid,
)
from tvstokes_mpi.io.image import markers
from tvstokes_mpi.io.image.description import VALUE_ATTRIBUTES, Description

_NETCDF_FILL = {"i2": -32767, "u2": 65535, "i4": -(2**31) + 1, "u4": 2**32 - 1, "i8": -(2**63) + 2, "u8": 2**64 - 2}
_NETCDF_FILL_FLOAT = 9.969209968386869e36
_UNDERSTOOD = {*VALUE_ATTRIBUTES, *markers.CF_VALUES, *markers.CF_RANGE, "DIMENSION_LABELS", "axes", "signal"}
_UNDERSTOOD |= {"interpretation", "channel_names", "element_size_um", "_Unsigned", "axistags"}


@dataclass
class Native:
    """What an HDF5 input has that only an HDF5 output can keep.

    `companions` are the datasets that go with the image into the root of an output, by their names there.
    """

    file: h5py.File  # which may link to a dataset or a group in another
    dataset: h5py.Dataset
    group: h5py.Group
    attributes: Attributes
    axes: list[str] = field(default_factory=list)  # the companion for each axis, or nothing
    companions: dict[str, h5py.Dataset] = field(default_factory=dict)
    is_nexus: bool = False
    is_netcdf: bool = False
    has_axes_elsewhere: bool = False  # whether a dialect gives them in a place that is not copied
    path: str = ""  # the image's
    # By group on the way to it: the members that are no other images of a batch. Empty if the tree cannot be kept.
    beside: dict[str, list[str]] = field(default_factory=dict)
    left_behind: list[str] = field(default_factory=list)  # the names of what an output without the tree lacks


def true_type(dataset: h5py.Dataset) -> np.dtype[Any]:
    """The type of the values. netCDF's classic model has only signed integers, and a note for those that are not."""
    if dataset.dtype.kind == "i" and text(dataset.attrs.get("_Unsigned")).lower() == "true":
        return np.dtype(dataset.dtype.str.replace("i", "u"))
    return np.dtype(dataset.dtype)


def describe(file: h5py.File, dataset: h5py.Dataset, path: str, rules: int) -> tuple[Description, Native]:
    """Return what a file says about the dataset at a path, which begins with a slash."""
    place, _, name = path.rpartition("/")
    group = file[place or "/"]
    axes, coordinates = axes_of(dataset, group, name, rules)
    native = Native(file, dataset, group, attributes_of(dataset), path=path)
    native.is_nexus = text(group.attrs.get("NX_class")) == "NXdata"
    native.is_netcdf = _is_netcdf(dataset, coordinates)
    left = _choose_companions(native, coordinates)
    about = Description(tuple(axes), markers=_markers(native), values=_values(native.attributes), native=native)
    about.rules = rules
    native.left_behind = [f"the dataset {each}" for each in left]
    _describe_channels(about, dataset, coordinates)
    about.extras = _extras(about, native)
    return about, native


def _is_netcdf(dataset: h5py.Dataset, coordinates: Coordinates) -> bool:
    if "_NCProperties" in dataset.file.attrs:
        return True
    for each in filter(None, coordinates):
        if "_Netcdf4Dimid" in each.attrs or is_only_a_dimension(each):
            return True
    return False


def _choose_companions(native: Native, coordinates: Coordinates) -> list[str]:
    """Fill in the `companions` and the `axes`. Returns the names of the datasets that are pointed at but left."""
    group = native.group
    pointed = pointed_at(native.dataset, group)
    indexed = [key.removesuffix("_indices") for key in group.attrs if key.endswith("_indices")]  # NeXus's further axes
    wanted = [*filter(None, coordinates), *datasets_among(group, indexed).values(), *still_valid(pointed)]
    left = _take_along(native, [each for each in wanted if each.shape is not None])
    for attribute in OBSOLETE:
        left += pointed.get(attribute, ())
    names = {each: name for name, each in native.companions.items()}
    native.axes = [names.get(each, "") for each in coordinates]
    return left


@once_per_file
def _names_of_datasets(group: h5py.Group) -> dict[h5py.Dataset, str]:
    return {each: name for name, each in datasets_among(group, group).items()}


def _take_along(native: Native, wanted: list[h5py.Dataset]) -> list[str]:
    """Make companions of these and of all that they point at. Returns the names of those that do not fit."""
    if not wanted:
        return []
    names_in_group = _names_of_datasets(native.group)
    left: list[str] = []
    room = MOST_COPIED
    for each in wanted:  # which grows meanwhile
        name = names_in_group.get(each) or base_name(each.name)
        if each == native.dataset or each in native.companions.values() or name in left:
            continue
        if name in (*native.companions, "denoised", "plane_parameters") or each.nbytes > room:
            left.append(name)
            continue
        native.companions[name] = each
        room -= each.nbytes
        wanted += filter(None, scales_of(each))
        wanted += still_valid(pointed_at(each, each.parent))
    return left


def _markers(native: Native) -> markers.Markers:
    stored_type = native.dataset.dtype
    dtype = true_type(native.dataset)
    if dtype.kind not in "iuf":
        return markers.Markers()
    declared = {}
    for name in markers.CF_VALUES + markers.CF_RANGE:
        if name in native.attributes:
            declared[name] = np.asarray(native.attributes[name].value)
    if native.is_netcdf and "_FillValue" not in declared and dtype.itemsize > 1:
        declared["_FillValue"] = np.array(_NETCDF_FILL.get(stored_type.str[1:], _NETCDF_FILL_FLOAT), stored_type)
    is_packed = dtype.kind != "f" and "scale_factor" in native.attributes
    for name, value in list(declared.items()):
        if dtype != stored_type and value.dtype.kind == "i":
            declared[name] = np.where(value < 0, value.astype(dtype), value.astype(object))
        elif is_packed and name in markers.CF_RANGE and value.dtype.kind == "f":  # it is for the unpacked values
            del declared[name]
    return markers.by_cf(dtype, declared)


def _values(attributes: Attributes) -> dict[str, object]:
    """The unit, the scale and the offset of the values."""
    found: dict[str, object] = {}
    for name, (value, _) in attributes.items():
        if name not in VALUE_ATTRIBUTES or np.size(value) != 1:
            continue
        found[name] = text(value) if name == "units" else markers.number(np.ravel(value)[0])
    return found


def _describe_channels(about: Description, dataset: h5py.Dataset, coordinates: Coordinates) -> None:
    interpretation = text(dataset.attrs.get("interpretation"))
    # In HDF5's image specification, only true colour has an interlace mode.
    if interpretation in ("rgb-image", "rgba-image") or "INTERLACE_MODE" in dataset.attrs:
        about.colour = "RGB"
    if interpretation == "rgba-image":
        about.alpha = (3,)
    axis = about.roles.rfind("C")
    if axis < 0:
        return
    labels = coordinates[axis]
    if labels and labels.dtype.kind in "OS":
        names = np.ravel(labels[()])
    else:
        names = np.ravel(dataset.attrs.get("channel_names", []))
    if len(names):
        about.channel_names = tuple(map(text, names[: dataset.shape[axis]]))
        about.colour = about.colour or "channels"


def _extras(about: Description, native: Native) -> list[str]:
    """The names of what only another HDF5 file can hold."""
    extras = []
    if native.is_netcdf and set(native.dataset.file.attrs) - {"_NCProperties", "_nc3_strict"}:
        extras.append("the file's attributes")
    if any(not name.startswith("_Netcdf") for name in set(native.attributes) - _UNDERSTOOD):
        extras.append("the dataset's attributes")
    in_description = set()
    for name, axis in zip(native.axes, about.axes, strict=True):
        if axis.spacing or (axis.role == "C" and about.channel_names):
            in_description.add(name)
    for name, each in native.companions.items():
        if name not in in_description and not is_only_a_dimension(each):
            extras.append(f"the dataset {name}")
    return extras
