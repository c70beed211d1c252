"""How a dataset points at others: by attributes that hold their names, and by dimension scales."""

import re
from contextlib import suppress

import h5py

from tvstokes_mpi.io.formats.hdf5.members import datasets_among, text

# Attributes that name other datasets. Those of the second kind describe the noisy values, or lead out of the group.
POINTING = ("axes", "coordinates", "grid_mapping", "bounds", "climatology", "cell_measures", "formula_terms")
OBSOLETE = ("ancillary_variables", "uncertainties", "errors", "depends_on", "target")
ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


def pointed_at(dataset: h5py.Dataset, group: h5py.Group) -> dict[str, dict[str, h5py.Dataset]]:
    """The datasets that each of a dataset's attributes names, as far as they exist."""
    found = {}
    for attribute in set(POINTING + OBSOLETE[:3]) & set(dataset.attrs):
        value = dataset.attrs[attribute]
        if attribute == "axes":
            names = axis_names_in(value)
        else:
            names = re.split(r"[\s:,\[\]]+", text(value))
        found[attribute] = datasets_among(group, names)
    return found


def still_valid(pointed: dict[str, dict[str, h5py.Dataset]]) -> list[h5py.Dataset]:
    """The datasets from `pointed_at` that hold for the result too."""
    found: list[h5py.Dataset] = []
    for attribute in POINTING:
        found += pointed.get(attribute, {}).values()
    return found


def axis_names_in(value: object) -> list[str]:
    """The names in a list of axes, where a dot stands for an axis without one."""
    return [name.strip().removeprefix(".") for name in re.split("[:,]", text(value).strip("[]"))]


def scales_of(dataset: h5py.Dataset) -> list[h5py.Dataset | None]:
    """The first dimension scale of each axis."""
    with suppress(RuntimeError, OSError, KeyError, ValueError):
        if "DIMENSION_LIST" in dataset.attrs:
            return list(map(_first_scale, dataset.dims))
    return [None] * dataset.ndim


def _first_scale(dimension: "h5py._hl.dims.DimensionProxy") -> h5py.Dataset | None:
    return dimension[0] if len(dimension) else None


def is_only_a_dimension(scale: h5py.Dataset) -> bool:
    """Whether netCDF made a scale just to name an axis, so that its values mean nothing."""
    return text(scale.attrs.get("NAME")).startswith(ONLY_A_DIMENSION)


def base_name(name: str) -> str:
    """The last part of a path within a file."""
    return name.rpartition("/")[2]
