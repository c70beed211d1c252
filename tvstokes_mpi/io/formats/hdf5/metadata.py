"""All that an HDF5 output holds beside its pixels. docs/formats.md has the layout."""

import json
import re
import warnings
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io.formats.base import Outcome
from tvstokes_mpi.io.formats.hdf5 import meaning
from tvstokes_mpi.io.formats.hdf5.meaning import Native
from tvstokes_mpi.io.formats.hdf5.members import attributes_of, text
from tvstokes_mpi.io.formats.text import NOT_IN_HDF5, escaped
from tvstokes_mpi.io.image import markers, units
from tvstokes_mpi.io.image.description import Description
from tvstokes_mpi.io.image.stack import Stack

# Instruments use such names too. Programs find theirs on the dataset, and ours on the root.
_YIELDING = {"noise", "gain", "dark_level", "read_noise", "strength", "hot_pixels", "colour", "refine"}
_YIELDING |= {"correlation_y", "correlation_x", "hot_pixels_removed"}
_NETCDF_OWN = ("_Netcdf4Dimid", "_Netcdf4Coordinates", "_NCProperties", "_nc3_strict")
_NOT_IN_A_NAME = re.compile(r"[\0-\x1f/:,\[\]]|^\.")  # HDF5's paths and NeXus's lists of axes give these a meaning
_ASCII_SYMBOLS = {"micrometer": "um", "microsecond": "us", "angstrom": "angstrom"}
_MATLAB_CLASSES = {"float32": "single", "float64": "double"}

Attributes = dict[str, tuple[Any, Any]]


def add(file: h5py.File, stack: Stack, outcome: Outcome, nexus: bool, netcdf: bool) -> None:
    """`nexus` and `netcdf` ask for what those conventions need, which the input's own get anyway."""
    image, described, about = file["denoised"], _with_fit_text(stack.description), outcome.about()
    native = described.native if isinstance(described.native, Native) else None
    if native:
        _copy_companions(file, native)
        theirs, axes = _copyable(native.dataset, native.group, file), native.axes
        if native.has_axes_elsewhere:
            axes = _new_scales(file, described)
        if native.is_netcdf:
            _put(file, {f"input_{n}" if n in about else n: each for n, each in _copyable(native.dataset.file).items()})
    else:
        theirs, axes = {name: (value, None) for name, value in described.values.items()}, _new_scales(file, described)
    if netcdf:
        _complete_dimensions(file, described)

    # What an earlier run of ours said of its noise is no longer true.
    kept, stale = (set(), _YIELDING) if "tvstokes_mpi_version" in theirs else (_YIELDING & set(theirs), set())
    theirs = _with_markers(theirs, described.markers, image.dtype)
    _put(image, {f"input_{n}" if n in stale or (n in about and n not in kept) else n: v for n, v in theirs.items()})
    image.attrs.update({name: value for name, value in about.items() if name not in kept})
    file.attrs.update(about | {"signal": "denoised"})
    _name_axes(image, stack, described)
    if "planes" in outcome.report:
        file["plane_parameters"] = json.dumps([plane["parameters"] for plane in outcome.report["planes"]])
    groups = [file]
    if (nexus or (native and native.is_nexus)) and "entry" not in file:
        file.attrs["default"] = "entry"
        file.create_group("entry").attrs.update({"NX_class": "NXentry", "default": "data"})
        groups.append(data := file.create_group("entry/data"))
        data.attrs.update({"NX_class": "NXdata", "signal": "denoised"})
        data.update(
            {
                name: file[name]
                for name in ("denoised", *(native.companions if native else filter(None, axes)))
                if name in file
            }
        )
    for group in groups if any(axes) and not (native and native.is_netcdf and not nexus) else ():
        _point_at_axes(group, axes, native)


def _with_fit_text(described: Description) -> Description:
    def fit(value: Any) -> Any:
        return escaped(value, NOT_IN_HDF5) if isinstance(value, str) else value

    return replace(
        described,
        axes=tuple(replace(axis, name=fit(axis.name), unit=fit(axis.unit)) for axis in described.axes),
        channel_names=tuple(map(fit, described.channel_names)),
        values={name: fit(value) for name, value in described.values.items()},
    )


def _put(item: h5py.HLObject, attributes: Attributes) -> None:
    for name, (value, dtype) in attributes.items():
        try:
            item.attrs.create(name, value, dtype=dtype)
        except (OSError, TypeError, ValueError) as error:  # no reason to lose the result
            warnings.warn(f"the attribute {name!r} could not be copied: {error}", stacklevel=1)


def _copyable(item: h5py.HLObject, group: h5py.Group | None = None, file: h5py.File | None = None) -> Attributes:
    """The attributes of an item in a `group` of the input, without those that would point at nothing in `file`."""
    found = {name: each for name, each in attributes_of(item).items() if name not in _NETCDF_OWN}
    if group is None or file is None:
        return found
    for attribute, members in meaning.pointed_at(item, group).items():
        value, names = text(found.get(attribute, [""])[0]), {name: meaning.base_name(name) for name in members}
        if attribute != "axes" and (not names or any(name not in file for name in names.values())):
            found.pop(attribute, None)
        elif any(name != new or new not in file for name, new in names.items()):
            for name, new in names.items():
                value = value.replace(name, new if new in file else ".")
            found[attribute] = value, None
    return {name: each for name, each in found.items() if name not in meaning.OBSOLETE}


def _copy_companions(file: h5py.File, native: Native) -> None:
    companions = {name: each for name, each in native.companions.items() if name not in file}
    copies, lengths = {native.dataset: file["denoised"]}, dict[Any, int]()
    for each in (native.dataset, *companions.values()):
        lengths |= dict(zip(meaning.scales_of(each), each.shape, strict=True))
    for name, each in companions.items():
        if text(each.attrs.get("NAME")).startswith(meaning.ONLY_A_DIMENSION):  # an unlimited one has no length itself
            copies[each] = _bare_dimension(file, name, lengths.get(each, each.size))
        else:
            copies[each] = file.create_dataset(name, data=each[()], dtype=each.dtype, track_order=True)
    for each, copy in copies.items():
        if each != native.dataset:
            _put(copy, {n: v for n, v in _copyable(each, each.parent, file).items() if n not in ("CLASS", "NAME")})
            if each.is_scale and not copy.is_scale:
                copy.make_scale(text(each.attrs.get("NAME")))
    for each, copy in copies.items():
        for dimension, scale in zip(copy.dims, meaning.scales_of(each), strict=True):
            if scale in copies:
                dimension.attach_scale(copies[scale])


def _bare_dimension(file: h5py.File, name: str, length: int) -> h5py.Dataset:
    scale = file.create_dataset(name, (length,), "f4")
    scale.make_scale(f"{meaning.ONLY_A_DIMENSION}{length:10}")
    return scale


def _free_name(file: h5py.File, name: str) -> str:
    name = _NOT_IN_A_NAME.sub("_", name)
    while name in file or name in ("entry", "plane_parameters"):
        name += "_"
    return name


def _new_scales(file: h5py.File, described: Description) -> list[str]:
    """Coordinates for the axes that have a spacing or channel names. Returns each axis's dataset, or nothing."""
    image, names = file["denoised"], [""] * len(described.axes)
    for n, (axis, length) in enumerate(zip(described.axes, image.shape, strict=True)):
        if axis.spacing:
            values: Any = axis.origin + axis.spacing * np.arange(length)
        elif axis.role in "CS" and len(described.channel_names) == length:
            image.attrs["channel_names"] = values = np.array(described.channel_names, h5py.string_dtype())
        else:
            continue
        names[n] = _free_name(file, axis.label)
        scale = file.create_dataset(names[n], data=values)
        if axis.unit:
            scale.attrs["units"] = _ASCII_SYMBOLS.get(axis.unit, units.symbol(axis.unit))
        scale.make_scale(names[n])
        image.dims[n].attach_scale(scale)
    sizes = {axis.role: axis.metres for axis in described.axes}
    if all(micrometres := [1e6 * (sizes.get(role) or 0) for role in "ZYX"]):
        image.attrs["element_size_um"] = micrometres
    if any(names):
        _complete_dimensions(file, described)
    return names


def _complete_dimensions(file: h5py.File, described: Description) -> None:
    """netCDF takes a dataset with a scale on every axis, or on none."""
    for dimension, axis, length in zip(file["denoised"].dims, described.axes, file["denoised"].shape, strict=True):
        if not len(dimension):
            own = file.get(axis.name) if axis.name not in ("", "denoised") else None
            if isinstance(own, h5py.Dataset) and own.shape == (length,) and "DIMENSION_LIST" not in own.attrs:
                own.make_scale(axis.name)
            else:
                own = _bare_dimension(file, _free_name(file, axis.label), length)
            dimension.attach_scale(own)


def _with_markers(theirs: Attributes, marked: markers.Markers, dtype: np.dtype[Any]) -> Attributes:
    """They must have the type of the pixels to count."""
    found = {n: each for n, each in theirs.items() if n not in (*markers.CF_VALUES, *markers.CF_RANGE, "_Unsigned")}
    values = marked.held_by(dtype)
    if values and ("_FillValue" in theirs or "missing_value" not in theirs or len(values) > 1):
        found["_FillValue"] = values[:1], dtype
    if values[1:] or (values and "missing_value" in theirs):
        found["missing_value"] = values[1:] or values, dtype
    bounds = {n: v for n, v in zip(markers.CF_RANGE[1:], (marked.low, marked.high), strict=True) if np.isfinite(v)}
    bounds = {name: value for name, value in bounds.items() if dtype.kind == "f" or markers.holds(dtype, value)}
    if len(bounds) == 2 and "valid_min" not in theirs:
        found["valid_range"] = list(bounds.values()), dtype
    else:
        found |= {name: ([value], dtype) for name, value in bounds.items()}
    if not marked.is_bounded:
        found |= {f"input_{name}": theirs[name] for name in markers.CF_RANGE if name in theirs}
    if "MATLAB_class" in found:
        found["MATLAB_class"] = np.bytes_(_MATLAB_CLASSES.get(dtype.name, dtype.name)), None
    return found


def _name_axes(image: h5py.Dataset, stack: Stack, described: Description) -> None:
    axes = stack.axes
    if (axes.count > 1 or any(axis.name for axis in described.axes)) and "DIMENSION_LABELS" not in image.attrs:
        for dimension, axis in zip(image.dims, described.axes, strict=True):
            dimension.label = axis.role.lower() if axis.role in "YX" and axes.count > 1 else axis.label
    if axes.channel == len(axes.shape) - 1 and "INTERLACE_MODE" not in image.attrs:
        if described.alpha == (3,):
            image.attrs["interpretation"] = "rgba-image"
        elif stack.is_rgb and axes.shape[-1] == 3:
            image.attrs["interpretation"] = "rgb-image"


def _point_at_axes(group: h5py.Group, axes: list[str], native: Native | None) -> None:
    """In NeXus's way."""
    group.attrs["axes"] = np.array([name if name and name in group else "." for name in axes], h5py.string_dtype())
    group.attrs.update({f"{name}_indices": n for n, name in enumerate(axes) if name and name in group})
    theirs = attributes_of(native.group) if native else {}
    _put(
        group, {n: each for n, each in theirs.items() if n.endswith("_indices") and n.removesuffix("_indices") in group}
    )
