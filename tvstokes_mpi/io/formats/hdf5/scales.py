"""The coordinates of an HDF5 output, as dimension scales: copies of the input's, or new ones."""

import re

import h5py
import numpy as np

from tvstokes_mpi.io.formats.hdf5 import attributes
from tvstokes_mpi.io.formats.hdf5.meaning import Native
from tvstokes_mpi.io.formats.hdf5.members import text
from tvstokes_mpi.io.formats.hdf5.pointers import ONLY_A_DIMENSION, is_only_a_dimension, scales_of
from tvstokes_mpi.io.image import units
from tvstokes_mpi.io.image.description import Description

_NOT_IN_A_NAME = re.compile(r"[\0-\x1f/:,\[\]]|^\.")  # HDF5's paths and NeXus's lists of axes give these a meaning
_ASCII_SYMBOLS = {"micrometer": "um", "microsecond": "us", "angstrom": "angstrom"}


def copy_companions(file: h5py.File, native: Native) -> None:
    """Copy the datasets that go with the image, and attach those that are scales as they were."""
    companions = {name: each for name, each in native.companions.items() if name not in file}
    lengths: dict[h5py.Dataset | None, int] = {}  # an unlimited dimension has none itself
    for each in (native.dataset, *companions.values()):
        lengths.update(zip(scales_of(each), each.shape, strict=True))
    copies = {}
    for name, each in companions.items():
        if is_only_a_dimension(each):
            copies[each] = bare_dimension(file, name, lengths.get(each, each.size))
        else:
            copies[each] = file.create_dataset(name, data=each[()], dtype=each.dtype, track_order=True)
    for each, copy in copies.items():
        attributes.put(copy, attributes.without(attributes.of_dataset(each, each.parent, file), "CLASS", "NAME"))
        if each.is_scale and not copy.is_scale:
            copy.make_scale(text(each.attrs.get("NAME")))
    for each, copy in {native.dataset: file["denoised"], **copies}.items():
        for dimension, scale in zip(copy.dims, scales_of(each), strict=True):
            if scale in copies:
                dimension.attach_scale(copies[scale])


def create(file: h5py.File, about: Description) -> list[str]:
    """Make coordinates for the axes that have a spacing or channel names. Returns each axis's dataset, or nothing."""
    image = file["denoised"]
    names = [""] * len(about.axes)
    for n, (axis, length) in enumerate(zip(about.axes, image.shape, strict=True)):
        if axis.spacing:
            values = axis.origin + axis.spacing * np.arange(length)
        elif axis.role in "CS" and len(about.channel_names) == length:
            values = np.array(about.channel_names, h5py.string_dtype())
            image.attrs["channel_names"] = values
        else:
            continue
        names[n] = _free_name(file, axis.label)
        scale = file.create_dataset(names[n], data=values)
        if axis.unit:
            scale.attrs["units"] = _ASCII_SYMBOLS.get(axis.unit, units.symbol(axis.unit))
        scale.make_scale(names[n])
        image.dims[n].attach_scale(scale)
    metres = {axis.role: axis.metres for axis in about.axes}
    sizes = list(filter(None, map(metres.get, "ZYX")))
    if len(sizes) == 3:
        image.attrs["element_size_um"] = [1e6 * size for size in sizes]
    if any(names):
        complete(file, about)
    return names


def complete(file: h5py.File, about: Description) -> None:
    """Give a scale to every axis that has none. netCDF takes a dataset with a scale on every axis, or on none."""
    image = file["denoised"]
    for dimension, axis, length in zip(image.dims, about.axes, image.shape, strict=True):
        if len(dimension):
            continue
        own = file.get(axis.name) if axis.name not in ("", "denoised") else None
        if isinstance(own, h5py.Dataset) and own.shape == (length,) and "DIMENSION_LIST" not in own.attrs:
            own.make_scale(axis.name)
        else:
            own = bare_dimension(file, _free_name(file, axis.label), length)
        dimension.attach_scale(own)


def bare_dimension(file: h5py.File, name: str, length: int) -> h5py.Dataset:
    """Make the scale by which netCDF names an axis that has no coordinates."""
    scale = file.create_dataset(name, (length,), "f4")
    scale.make_scale(f"{ONLY_A_DIMENSION}{length:10}")
    return scale


def _free_name(file: h5py.File, name: str) -> str:
    name = _NOT_IN_A_NAME.sub("_", name)
    while name in file or name in ("entry", "plane_parameters"):
        name += "_"
    return name
