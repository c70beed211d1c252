"""All that an HDF5 output holds beside its pixels. docs/formats.md has the layout."""

import json
from dataclasses import replace

import h5py
import numpy as np

from tvstokes_mpi.io.formats.base import Outcome, Provenance
from tvstokes_mpi.io.formats.hdf5 import attributes, scales
from tvstokes_mpi.io.formats.hdf5.meaning import Native
from tvstokes_mpi.io.formats.hdf5.members import Attribute, Attributes, attributes_of
from tvstokes_mpi.io.formats.text import NOT_IN_HDF5, escaped
from tvstokes_mpi.io.image.description import Description
from tvstokes_mpi.io.image.stack import Stack

# Instruments use such names too. Programs find theirs on the dataset, and ours on the root.
_SHARED_NAMES = {"noise", "gain", "dark_level", "read_noise", "strength", "hot_pixels", "colour", "refine"}
_SHARED_NAMES |= {"correlation_y", "correlation_x", "hot_pixels_removed"}


def add(file: h5py.File, stack: Stack, about: Description, outcome: Outcome, nexus: bool, netcdf: bool) -> None:
    """Describe the dataset `denoised`. `nexus` and `netcdf` ask for what those conventions need."""
    image = file["denoised"]
    about = _with_fit_text(about)
    provenance = outcome.provenance()
    native = about.native if isinstance(about.native, Native) else None
    if native:
        scales.copy_companions(file, native)
        theirs = attributes.of_dataset(native.dataset, native.group, file)
        if about.scaling:
            theirs |= {name: Attribute(value) for name, value in about.values.items()}
        axes = scales.create(file, about) if native.has_axes_elsewhere else native.axes
        if native.is_netcdf:
            attributes.put(file, attributes.prefixed(attributes.portable(native.dataset.file), set(provenance)))
    else:
        theirs = {name: Attribute(value) for name, value in about.values.items()}
        axes = scales.create(file, about)
    if netcdf:
        scales.complete(file, about)

    _put_both(image, attributes.for_type(theirs, about.markers, image.dtype), provenance)
    file.attrs.update(provenance)
    file.attrs["signal"] = "denoised"
    _name_axes(image, stack, about)
    if outcome.report and "planes" in outcome.report:
        texts = ", ".join(json.dumps(plane["parameters"]) for plane in outcome.report["planes"])
        file["plane_parameters"] = f"[{texts}]"
    _add_for_nexus(file, axes, native, nexus)


def _with_fit_text(about: Description) -> Description:
    """Return the description with the characters escaped that HDF5 cannot hold."""
    axes = []
    for axis in about.axes:
        axes.append(replace(axis, name=escaped(axis.name, NOT_IN_HDF5), unit=escaped(axis.unit, NOT_IN_HDF5)))
    names = tuple(escaped(name, NOT_IN_HDF5) for name in about.channel_names)
    values = dict(about.values)
    for name, value in values.items():
        if isinstance(value, str):
            values[name] = escaped(value, NOT_IN_HDF5)
    return replace(about, axes=tuple(axes), channel_names=names, values=values)


def _put_both(image: h5py.Dataset, theirs: Attributes, ours: Provenance) -> None:
    """Give the image the input's attributes and our own."""
    if "tvstokes_mpi_version" in theirs:  # what an earlier run of ours said of its noise is no longer true
        kept = set()
        displaced = _SHARED_NAMES | set(ours)
    else:
        kept = _SHARED_NAMES & set(theirs)
        displaced = set(ours) - kept
    attributes.put(image, attributes.prefixed(theirs, displaced))
    image.attrs.update({name: value for name, value in ours.items() if name not in kept})


def _name_axes(image: h5py.Dataset, stack: Stack, about: Description) -> None:
    axes = stack.axes
    is_stack = axes.count > 1
    if (is_stack or any(axis.name for axis in about.axes)) and "DIMENSION_LABELS" not in image.attrs:
        for dimension, axis in zip(image.dims, about.axes, strict=True):
            if is_stack and axis.role in "YX":
                dimension.label = axis.role.lower()
            else:
                dimension.label = axis.label
    if axes.channel == len(axes.shape) - 1 and "INTERLACE_MODE" not in image.attrs:
        if about.alpha == (3,):
            image.attrs["interpretation"] = "rgba-image"
        elif stack.is_rgb and axes.shape[-1] == 3:
            image.attrs["interpretation"] = "rgb-image"


def _add_for_nexus(file: h5py.File, axes: list[str], native: Native | None, is_asked_for: bool) -> None:
    """An NXdata group, if it is asked for or the input had one; and the attributes that name the `axes`."""
    groups = [file]
    if (is_asked_for or (native and native.is_nexus)) and "entry" not in file:
        linked = list(native.companions) if native else axes
        groups.append(_create_entry(file, ["denoised", *linked]))
    is_plain_netcdf = native and native.is_netcdf and not is_asked_for
    if any(axes) and not is_plain_netcdf:
        for group in groups:
            _point_at_axes(group, axes, native)


def _create_entry(file: h5py.File, linked: list[str]) -> h5py.Group:
    file.attrs["default"] = "entry"
    file.create_group("entry").attrs.update({"NX_class": "NXentry", "default": "data"})
    data = file.create_group("entry/data")
    data.attrs.update({"NX_class": "NXdata", "signal": "denoised"})
    for name in dict.fromkeys(linked):
        if name and name in file:
            data[name] = file[name]
    return data


def _point_at_axes(group: h5py.Group, axes: list[str], native: Native | None) -> None:
    names = ["."] * len(axes)
    for n, name in enumerate(axes):
        if name and name in group:
            names[n] = name
            group.attrs[f"{name}_indices"] = n
    group.attrs["axes"] = np.array(names, h5py.string_dtype())
    if native:
        for name, each in attributes_of(native.group).items():
            if name.endswith("_indices") and name.removesuffix("_indices") in group:
                attributes.put(group, {name: each})
