"""xarray's conventions in Zarr: named dimensions, arrays of coordinates, and the marker of missing values."""

import base64
import struct
from contextlib import suppress
from typing import Any

import numpy as np

from tvstokes_mpi.io.formats.zarr.contents import DIMENSIONS, companion_names, dimension_names
from tvstokes_mpi.io.formats.zarr.search import is_array
from tvstokes_mpi.io.image import markers
from tvstokes_mpi.io.image.description import VALUE_ATTRIBUTES, Description, by_names, with_coordinates

_MOST_COPIED = 1 << 22  # values of a coordinate


def companions_of(array: Any, group: Any) -> dict[str, Any]:
    """The arrays of its group that an array points at, as far as they are small enough to be copied."""
    found = {}
    for name in companion_names(array):
        each = group.get(name)
        if is_array(each) and each.size <= _MOST_COPIED and each.path != array.path:
            found[name] = each
    return found


def describe(array: Any, companions: dict[str, Any]) -> Description:
    """What an array's named dimensions and its `companions` say about it."""
    names = dimension_names(array) or [""] * array.ndim
    axes = list(by_names(names, array.shape))
    about = Description()
    if set(array.attrs) - {DIMENSIONS, *VALUE_ATTRIBUTES, *markers.CF_VALUES}:
        about.extras.append("the attributes")
    for name, each in companions.items():
        is_understood = False
        if name in names:
            n = names.index(name)
            axes[n] = with_coordinates(axes[n], each[...], str(each.attrs.get("units", "")))
            is_understood = bool(axes[n].spacing)
            if axes[n].role == "C" and each.dtype.kind in "OUT":
                about.channel_names = tuple(map(str, each[...]))
                about.colour = "channels"
                is_understood = True
        if not is_understood:
            about.extras.append(f"the array {name}")
    about.axes = tuple(axes)
    return about


def takes_fill_as_missing(array: Any) -> bool:
    """Whether xarray would take the fill value as missing, as it does in Zarr 2."""
    return DIMENSIONS in array.attrs and array.fill_value is not None


def markers_of(array: Any, is_fill_missing: bool) -> markers.Markers:
    """The values that an array declares missing."""
    declared = dict(array.attrs)
    with suppress(KeyError, TypeError, ValueError, struct.error):  # xarray's way to store a float exactly
        (declared["_FillValue"],) = struct.unpack("<d", base64.b64decode(declared["_FillValue"], validate=True))
    fill = array.fill_value
    if fill is not None and (is_fill_missing or np.isnan(fill)):
        declared.setdefault("_FillValue", fill)
    return markers.by_cf(array.dtype, declared)
