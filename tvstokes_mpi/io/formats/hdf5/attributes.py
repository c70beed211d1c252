"""Carrying the attributes of an HDF5 input over to an output."""

import warnings
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io.formats.hdf5.members import Attribute, Attributes, attributes_of, text
from tvstokes_mpi.io.formats.hdf5.pointers import OBSOLETE, base_name, pointed_at
from tvstokes_mpi.io.image.markers import CF_RANGE, CF_VALUES, Markers, holds

_NETCDF_OWN = ("_Netcdf4Dimid", "_Netcdf4Coordinates", "_NCProperties", "_nc3_strict")
_MATLAB_CLASSES = {"float32": "single", "float64": "double"}


def put(item: h5py.HLObject, attributes: Attributes) -> None:
    """Write attributes. One that HDF5 refuses is no reason to lose the result."""
    for name, (value, dtype) in attributes.items():
        try:
            item.attrs.create(name, value, dtype=dtype)
        except (OSError, TypeError, ValueError) as error:
            warnings.warn(f"the attribute {name!r} could not be copied: {error}", stacklevel=1)


def without(attributes: Attributes, *names: str) -> Attributes:
    """The attributes that have none of these names."""
    return {name: each for name, each in attributes.items() if name not in names}


def prefixed(attributes: Attributes, names: set[str]) -> Attributes:
    """The attributes with `input_` before these names, which make way for ours."""
    result = {}
    for name, each in attributes.items():
        result[f"input_{name}" if name in names else name] = each
    return result


def portable(item: h5py.HLObject) -> Attributes:
    """Return the attributes that can be copied into another file."""
    return without(attributes_of(item), *_NETCDF_OWN)


def of_dataset(dataset: h5py.Dataset, group: h5py.Group, output: h5py.File) -> Attributes:
    """The attributes of a dataset in a group of the input, without those that would point at nothing in the output."""
    found = without(portable(dataset), *OBSOLETE)
    for attribute, members in pointed_at(dataset, group).items():
        if attribute not in found:
            continue
        new_names = {name: base_name(name) for name in members}
        absent = {name for name, new in new_names.items() if new not in output}
        if attribute != "axes" and (absent or not members):
            del found[attribute]
        elif absent or list(new_names) != list(new_names.values()):
            value = text(found[attribute].value)
            for name, new in new_names.items():
                value = value.replace(name, "." if name in absent else new)
            found[attribute] = Attribute(value)
    return found


def for_type(theirs: Attributes, markers: Markers, dtype: np.dtype[Any]) -> Attributes:
    """The attributes with all that depends on the pixels' type made anew. Markers count only in that type."""
    found = without(theirs, *CF_VALUES, *CF_RANGE, "_Unsigned")
    found |= _missing_values(theirs, markers.held_by(dtype), dtype)
    found |= _valid_range(theirs, markers, dtype)
    if "MATLAB_class" in found:
        found["MATLAB_class"] = Attribute(np.bytes_(_MATLAB_CLASSES.get(dtype.name, dtype.name)))
    return found


def _missing_values(theirs: Attributes, values: list[float], dtype: np.dtype[Any]) -> Attributes:
    """A single one goes under the names that the input used."""
    if not values:
        return {}
    if len(values) > 1:
        return {"_FillValue": Attribute(values[:1], dtype), "missing_value": Attribute(values[1:], dtype)}
    names = [name for name in CF_VALUES if name in theirs]
    return dict.fromkeys(names or ["_FillValue"], Attribute(values, dtype))


def _valid_range(theirs: Attributes, markers: Markers, dtype: np.dtype[Any]) -> Attributes:
    if not markers.is_bounded:  # so any range of theirs was not for these values
        return {f"input_{name}": theirs[name] for name in CF_RANGE if name in theirs}
    bounds = {}
    for name, value in ("valid_min", markers.low), ("valid_max", markers.high):
        if np.isfinite(value) and (dtype.kind == "f" or holds(dtype, value)):
            bounds[name] = value
    if len(bounds) == 2 and "valid_min" not in theirs:
        return {"valid_range": Attribute(list(bounds.values()), dtype)}
    return {name: Attribute([value], dtype) for name, value in bounds.items()}
