"""xarray's DataArray as an input, without importing xarray."""

import sys
from typing import Any

from tvstokes_mpi.io.image.description import Axis, by_names, with_coordinates
from tvstokes_mpi.workspace import Array


def is_labelled(image: object) -> bool:
    """Whether it is a DataArray. A caller who has one has imported xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(image, xarray.DataArray)


def axes_of(image: Any) -> tuple[Axis, ...]:
    """The axes that its dimensions name. The spatial ones have the spacing of their coordinates."""
    axes = list(by_names(list(map(str, image.dims)), image.shape))
    for n, name in enumerate(image.dims):
        if axes[n].role in "ZYX" and name in image.coords:
            coordinates = image.coords[name]
            axes[n] = with_coordinates(axes[n], coordinates.values, str(coordinates.attrs.get("units", "")))
    return tuple(axes)


def like(image: Any, values: Array) -> Any:
    """A DataArray of these values, with the image's name, coordinates and attributes."""
    return type(image)(values, coords=image.coords, dims=image.dims, name=image.name, attrs=dict(image.attrs))
