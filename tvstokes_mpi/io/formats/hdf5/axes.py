"""The names, roles and spacings of a dataset's axes, by all the conventions that files follow."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io.formats.container import once_per_file
from tvstokes_mpi.io.formats.hdf5 import emd
from tvstokes_mpi.io.formats.hdf5.members import datasets_among, text
from tvstokes_mpi.io.formats.hdf5.pointers import axis_names_in, base_name, is_only_a_dimension, scales_of
from tvstokes_mpi.io.image.description import Axis, by_names, by_roles, with_coordinates

MOST_COPIED = 32 << 20  # bytes of other datasets, which rank 0 holds at once

_INTERPRETATIONS = {"image": "YX", "rgb-image": "YXS", "rgba-image": "YXS"}
_INTERPRETATIONS |= {"INTERLACE_PIXEL": "YXS", "INTERLACE_PLANE": "SYX"}

Coordinates = list[h5py.Dataset | None]  # for each axis


def axes_of(dataset: h5py.Dataset, group: h5py.Group, name: str, rules: int) -> tuple[list[Axis], Coordinates]:
    """The axes of a dataset that has this name in the group, and the dataset of coordinates that each has."""
    if dimensions := emd.dimensions_of(dataset, group):
        return emd.axes_of(dataset, dimensions), list(dimensions)
    namings = _namings(dataset, group, name, rules)
    axes = _with_interpretation(_best_named(namings, dataset.shape), dataset)
    coordinates = _coordinates(dataset, group, namings)
    for n, values in enumerate(coordinates):
        if values and values.ndim == 1 and values.nbytes < MOST_COPIED and not is_only_a_dimension(values):
            axes[n] = with_coordinates(axes[n], values[()], text(values.attrs.get("units")))

    from_last = np.ravel(dataset.attrs.get("element_size_um", []))[::-1].tolist()  # Fiji's and ilastik's
    sizes = dict(zip("XYZ", from_last, strict=False))
    if len(sizes) == 3 and dataset.ndim in (2, 3) and not namings:
        axes = list(by_roles("ZYX"[-dataset.ndim :]))
    for n, axis in enumerate(axes):
        if not axis.spacing:
            axes[n] = axis.spaced(sizes.get(axis.role), "um")
    if rules > 1:
        for n, tag in enumerate(_axistags(dataset)):
            if not axes[n].spacing:
                axes[n] = axes[n].spaced(tag.get("resolution"), "")
    return axes, coordinates


def _namings(dataset: h5py.Dataset, group: h5py.Group, name: str, rules: int) -> list[list[str]]:
    """A name for each axis, by each convention that the file follows."""
    listed = [dataset.attrs.get("axes"), dataset.attrs.get("DIMENSION_LABELS")]
    if text(group.attrs.get("signal")) in ("", name):
        listed.insert(0, group.attrs.get("axes"))
    namings = []
    for value in listed:
        names = axis_names_in(value)
        if len(names) == 1 and len(names[0]) == dataset.ndim and {"x", "y"} <= set(names[0].lower()):  # as "zyx"
            names = list(names[0])
        namings.append(names)
    if "signal" in dataset.attrs or (rules > 1 and text(group.attrs.get("NX_class")) == "NXdata"):
        namings.append(_numbered_names(dataset, group, rules))
    if rules > 1:
        namings.append([tag["key"] for tag in _axistags(dataset)])
    namings.append(list(map(_name_of, scales_of(dataset))))
    complete = [names for names in namings if len(names) == dataset.ndim]
    return list(filter(any, complete))


def _name_of(scale: h5py.Dataset | None) -> str:
    return base_name(scale.name) if scale else ""


def _axistags(dataset: h5py.Dataset) -> list[dict[str, Any]]:
    """Return what ilastik and VIGRA say of each axis, or nothing."""
    with suppress(ValueError, KeyError, TypeError):
        tags = json.loads(text(dataset.attrs.get("axistags")))["axes"]
        if len(tags) == dataset.ndim and all(isinstance(tag["key"], str) for tag in tags):
            return list(tags)
    return []


def _numbered_names(dataset: h5py.Dataset, group: h5py.Group, rules: int) -> list[str]:
    """Return the names by NeXus's oldest way, in which each dataset of coordinates has the number of its axis.

    The standard counts from the last axis, and most files from the first. The lengths tell which.
    """
    namings = []
    for shape in (dataset.shape, dataset.shape[::-1]):
        names = [""] * dataset.ndim
        for axis, name in _by_axis_number(group).items():
            if 0 <= axis < dataset.ndim and group[name].size - shape[axis] in (0, 1):  # centres, or edges
                names[axis] = name
        namings.append(names)
    from_first, from_last = namings
    if rules > 1 and from_last.count("") < from_first.count(""):
        return from_last[::-1]
    return from_first


@once_per_file
def _by_axis_number(group: h5py.Group) -> dict[int, str]:
    numbered: dict[int, str] = {}
    primary = {}
    for name, each in datasets_among(group, group).items():
        number = text(each.attrs.get("axis"))
        if number.isdigit():
            numbered[int(number) - 1] = name
            if text(each.attrs.get("primary")) == "1":
                primary[int(number) - 1] = name
    return numbered | primary


def _has_plane(axes: list[Axis]) -> bool:
    return any(axis.role == "Y" for axis in axes)


def _best_named(namings: list[list[str]], shape: tuple[int, ...]) -> list[Axis]:
    """Return the axes from the first naming that identifies the plane's axes, or else from the very first naming."""
    candidates = [list(by_names(names, shape)) for names in namings]
    return max(candidates, key=_has_plane, default=[Axis()] * len(shape))


def _with_interpretation(axes: list[Axis], dataset: h5py.Dataset) -> list[Axis]:
    """NeXus and HDF5's image specification can say what the last axes are. That overrules names only for colours."""
    declared = text(dataset.attrs.get("interpretation", dataset.attrs.get("INTERLACE_MODE")))
    roles = _INTERPRETATIONS.get(declared, "")
    if not 0 < len(roles) <= len(axes) or (_has_plane(axes) and "S" not in roles):
        return axes
    first = len(axes) - len(roles)
    result = []
    for n, axis in enumerate(axes):
        if n >= first:
            axis = replace(axis, role=roles[n - first])
        elif axis.role in "YX":
            axis = replace(axis, role="Q")
        result.append(axis)
    return result


def _coordinates(dataset: h5py.Dataset, group: h5py.Group, namings: list[list[str]]) -> Coordinates:
    """An earlier naming overrules a later one."""
    coordinates = scales_of(dataset)
    for names in reversed(namings):
        members = datasets_among(group, names)
        for n, name in enumerate(names):
            if name in members and members[name] != dataset:
                coordinates[n] = members[name]
    return coordinates
