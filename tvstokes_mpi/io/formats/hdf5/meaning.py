"""What the attributes and the neighbours of a dataset say about it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io.formats.hdf5 import emd
from tvstokes_mpi.io.formats.hdf5.members import attributes_of, member_of, text
from tvstokes_mpi.io.image import markers
from tvstokes_mpi.io.image.description import VALUE_ATTRIBUTES, Axis, Description, by_names, with_coordinates

# Attributes that name other datasets. Those of the second kind describe the noisy values, or lead out of the group.
POINTING = ("axes", "coordinates", "grid_mapping", "bounds", "climatology", "cell_measures", "formula_terms")
OBSOLETE = ("ancillary_variables", "uncertainties", "errors", "depends_on", "target")
ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable."

_MOST_COPIED = 32 << 20  # bytes of other datasets, which rank 0 holds at once
_INTERPRETATIONS = {"image": "YX", "rgb-image": "YXS", "rgba-image": "YXS"}
_INTERPRETATIONS |= {"INTERLACE_PIXEL": "YXS", "INTERLACE_PLANE": "SYX"}
_NETCDF_FILL = {"i2": -32767, "u2": 65535, "i4": -(2**31) + 1, "u4": 2**32 - 1, "i8": -(2**63) + 2, "u8": 2**64 - 2}
_NETCDF_FILL_FLOAT = 9.969209968386869e36


@dataclass
class Native:
    """`companions` are the datasets that go with the image into an output, by their names there."""

    dataset: h5py.Dataset
    group: h5py.Group
    attributes: dict[str, tuple[Any, Any]]
    axes: list[str] = field(default_factory=list)  # the companion for each axis, or nothing
    companions: dict[str, h5py.Dataset] = field(default_factory=dict)
    is_nexus: bool = False
    is_netcdf: bool = False
    has_axes_elsewhere: bool = False  # whether a dialect gives them in a place that is not copied


def true_type(dataset: h5py.Dataset) -> np.dtype[Any]:
    """netCDF's classic model has only signed integers, and a note for those that are not."""
    unsigned = dataset.dtype.kind == "i" and text(dataset.attrs.get("_Unsigned")).lower() == "true"
    return np.dtype(dataset.dtype.str.replace("i", "u") if unsigned else dataset.dtype)


def words_of(value: Any) -> list[str]:
    return [word for word in re.split(r"[\s:,\[\]]+", text(value)) if word]


def pointed_at(dataset: h5py.Dataset, group: h5py.Group) -> dict[str, dict[str, h5py.Dataset]]:
    """For each attribute that names datasets, those that exist."""
    found = {}
    for attribute in set(POINTING + OBSOLETE[:3]) & set(dataset.attrs):
        names = _names(dataset.attrs[attribute]) if attribute == "axes" else words_of(dataset.attrs[attribute])
        members = {name: member_of(group, name) for name in names if name}
        found[attribute] = {name: each for name, each in members.items() if isinstance(each, h5py.Dataset)}
    return found


def scales_of(dataset: h5py.Dataset) -> list[h5py.Dataset | None]:
    """The first dimension scale of each axis."""
    with suppress(RuntimeError, OSError, KeyError, ValueError):
        if "DIMENSION_LIST" in dataset.attrs:
            return [dimension[0] if len(dimension) else None for dimension in dataset.dims]
    return [None] * dataset.ndim


def base_name(name: str) -> str:
    return name.rpartition("/")[2]


def _names(value: Any) -> list[str]:
    """Of a list of axes, in which a dot stands for one without a name."""
    return [name.strip().removeprefix(".") for name in re.split("[:,]", text(value).strip("[]"))]


def _axis_names(dataset: h5py.Dataset, group: h5py.Group, name: str) -> Iterator[list[str]]:
    """By each convention that the file follows."""
    is_signal = text(group.attrs.get("signal")) in ("", name)
    for value in (
        group.attrs.get("axes") if is_signal else None,
        *map(dataset.attrs.get, ("axes", "DIMENSION_LABELS")),
    ):
        names = _names(value)
        if len(names) == 1 and len(names[0]) == dataset.ndim and {"x", "y"} <= set(names[0].lower()):
            names = list(names[0])
        if len(names) == dataset.ndim and any(names):
            yield names
    numbered = {  # NeXus's oldest way, in which the axes count from one
        int(number) - 1: each
        for each in (group if "signal" in dataset.attrs else ())
        if (number := text(getattr(member_of(group, each), "attrs", {}).get("axis"))).isdigit()
    }
    fitting = {
        n: each
        for n, each in numbered.items()
        if 0 <= n < dataset.ndim and 0 <= group[each].size - dataset.shape[n] <= 1
    }
    if fitting:
        yield [fitting.get(n, "") for n in range(dataset.ndim)]
    if any(scales := scales_of(dataset)):
        yield [base_name(scale.name) if scale else "" for scale in scales]


def _axes(dataset: h5py.Dataset, group: h5py.Group, name: str) -> tuple[list[Axis], list[h5py.Dataset | None]]:
    """And the dataset of coordinates that each has."""
    if dimensions := emd.dimensions_of(dataset, group):
        return emd.axes_of(dataset, dimensions), list(dimensions)
    conventions = list(_axis_names(dataset, group, name))
    described = [by_names(names, dataset.shape) for names in conventions]
    axes = list(
        max(described, key=lambda axes: any(axis.role == "Y" for axis in axes), default=[Axis()] * dataset.ndim)
    )
    roles = _INTERPRETATIONS.get(text(dataset.attrs.get("interpretation", dataset.attrs.get("INTERLACE_MODE"))), "")
    if 0 < len(roles) <= len(axes) and ("S" in roles or not any(axis.role == "Y" for axis in axes)):
        axes = [replace(axis, role="Q") if axis.role in "YX" else axis for axis in axes]
        axes[-len(roles) :] = (replace(axis, role=role) for axis, role in zip(axes[-len(roles) :], roles, strict=True))

    coordinates = scales_of(dataset)
    for names in reversed(conventions):
        for n, each in enumerate(names):
            if isinstance(member := each and member_of(group, each), h5py.Dataset) and member != dataset:
                coordinates[n] = member
    for n, values in enumerate(coordinates):
        if values and values.ndim == 1 and values.nbytes < _MOST_COPIED and not _is_bare(values):
            axes[n] = with_coordinates(axes[n], values[()], text(values.attrs.get("units")))
    sizes = dict(zip("XYZ", np.ravel(dataset.attrs.get("element_size_um", []))[::-1].tolist(), strict=False))
    if len(sizes) == 3 and dataset.ndim in (2, 3) and not conventions:  # Fiji's and ilastik's
        axes = [Axis(role) for role in "ZYX"[-dataset.ndim :]]
    return [axis if axis.spacing else axis.spaced(sizes.get(axis.role), "um") for axis in axes], coordinates


def _is_bare(scale: h5py.Dataset) -> bool:
    return text(scale.attrs.get("NAME")).startswith(ONLY_A_DIMENSION)


def _markers(native: Native) -> markers.Markers:
    dataset, dtype = native.dataset, true_type(native.dataset)
    declared = {
        name: np.asarray(v)
        for name, (v, _) in native.attributes.items()
        if name in markers.CF_VALUES + markers.CF_RANGE
    }
    if native.is_netcdf and "_FillValue" not in declared and dtype.itemsize > 1:
        declared["_FillValue"] = np.array(_NETCDF_FILL.get(dataset.dtype.str[1:], _NETCDF_FILL_FLOAT), dataset.dtype)
    for name, value in list(declared.items()):
        if dtype != dataset.dtype and value.dtype.kind == "i":
            declared[name] = np.where(value < 0, value.astype(dtype), value.astype(object))
        elif name in markers.CF_RANGE and value.dtype.kind == "f" != dtype.kind and "scale_factor" in native.attributes:
            del declared[name]  # it is for the unpacked values
    return markers.by_cf(dtype, declared) if dtype.kind in "iuf" else markers.Markers()


def _gather(native: Native, wanted: list[h5py.Dataset], names: dict[h5py.Dataset, str]) -> list[str]:
    """Make companions of these and of all that they point at. Returns the names of those that are too large."""
    left, room = [], _MOST_COPIED
    for each in wanted:
        name = names.get(each) or base_name(each.name)
        if each == native.dataset or each in native.companions.values() or name in left:
            continue
        if name in (*native.companions, "denoised", "plane_parameters") or each.nbytes > room:
            left.append(name)
            continue
        native.companions[name], room = each, room - each.nbytes
        pointed = (members for attribute, members in pointed_at(each, each.parent).items() if attribute in POINTING)
        wanted += [*filter(None, scales_of(each)), *(member for members in pointed for member in members.values())]
    return left


def describe(dataset: h5py.Dataset, group: h5py.Group, name: str) -> Description:
    """`name` is the dataset's in that group, which may link to it."""
    native = Native(dataset, group, attributes_of(dataset))
    axes, coordinates = _axes(dataset, group, name)
    native.is_nexus = text(group.attrs.get("NX_class")) == "NXdata"
    native.is_netcdf = "_NCProperties" in dataset.file.attrs or any(
        "_Netcdf4Dimid" in each.attrs or _is_bare(each) for each in coordinates if each
    )
    pointed = pointed_at(dataset, group)
    further = [member_of(group, key.removesuffix("_indices")) for key in group.attrs if key.endswith("_indices")]
    wanted = [*coordinates, *further, *(m for key in POINTING for m in pointed.get(key, {}).values())]
    wanted = [each for each in wanted if isinstance(each, h5py.Dataset) and each.shape is not None]
    links = {m: each for each in (group if wanted else ()) if isinstance(m := member_of(group, each), h5py.Dataset)}
    left = _gather(native, wanted, links) + [each for key in OBSOLETE for each in pointed.get(key, ())]
    names = {each: name for name, each in native.companions.items()}
    native.axes = [names.get(each, "") for each in coordinates]

    about = Description(
        tuple(axes), markers=_markers(native), native=native, dropped=[f"the dataset {n}" for n in left]
    )
    about.values = {
        key: text(value) if key == "units" else markers.number(np.ravel(value)[0])
        for key, (value, _) in native.attributes.items()
        if key in VALUE_ATTRIBUTES and np.size(value) == 1
    }
    interpretation = text(dataset.attrs.get("interpretation"))
    # In HDF5's image specification, only true colour has an interlace mode.
    about.colour = "RGB" * (interpretation in ("rgb-image", "rgba-image") or "INTERLACE_MODE" in dataset.attrs)
    about.alpha = (3,) * (interpretation == "rgba-image")
    if native.is_netcdf and set(dataset.file.attrs) - {"_NCProperties", "_nc3_strict"}:
        about.extras.append("the file's attributes")
    if (channel := about.roles.rfind("C")) >= 0 and (labels := _channel_names(dataset, coordinates[channel])):
        about.channel_names, about.colour = labels[: dataset.shape[channel]], about.colour or "channels"
    understood = {*VALUE_ATTRIBUTES, *markers.CF_VALUES, *markers.CF_RANGE, "DIMENSION_LABELS", "axes", "signal"}
    understood |= {"interpretation", "channel_names", "element_size_um", "_Unsigned"}
    if any(not key.startswith("_Netcdf") for key in set(native.attributes) - understood):
        about.extras.append("the dataset's attributes")
    spaced = {
        each
        for each, axis in zip(native.axes, axes, strict=True)
        if axis.spacing or (axis.role == "C" and about.channel_names)
    }
    about.extras += [
        f"the dataset {n}" for n, each in native.companions.items() if n not in spaced and not _is_bare(each)
    ]
    return about


def _channel_names(dataset: h5py.Dataset, coordinates: h5py.Dataset | None) -> tuple[str, ...]:
    names = np.ravel(
        coordinates[()] if coordinates and coordinates.dtype.kind in "OS" else dataset.attrs.get("channel_names", [])
    )
    return tuple(map(text, names))
