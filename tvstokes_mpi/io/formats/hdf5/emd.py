"""Berkeley's EMD files. Beside an image lie `dim1`, `dim2` and so on, each with the first coordinates of an axis.

From version 1.0 on, they count from `dim0`.
"""

import re

import h5py

from tvstokes_mpi.io.formats.hdf5.members import member_of, text
from tvstokes_mpi.io.image.description import Axis, by_names, with_coordinates


def dimensions_of(dataset: h5py.Dataset, group: h5py.Group) -> list[h5py.Dataset]:
    """EMD's dataset of coordinates for each axis, or none for a dataset of another kind."""
    if "emd_group_type" not in group.attrs:
        return []
    first = 0 if "dim0" in group else 1
    found = [member_of(group, f"dim{first + n}") for n in range(dataset.ndim)]
    if all(isinstance(each, h5py.Dataset) and each.ndim == 1 for each in found):
        return found
    return []


def axes_of(dataset: h5py.Dataset, dimensions: list[h5py.Dataset]) -> list[Axis]:
    """The axes that those coordinates describe."""
    names = [text(each.attrs.get("name")) for each in dimensions]
    axes = []
    for axis, values in zip(by_names(names, dataset.shape), dimensions, strict=True):
        unit = re.sub(r"[\[\]_]", "", text(values.attrs.get("units")))  # nanometres are [n_m]
        axes.append(with_coordinates(axis, values[()], unit))
    return axes
