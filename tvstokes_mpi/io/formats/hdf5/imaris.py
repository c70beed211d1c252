"""Imaris's .ims files. Each channel at each time is a volume, which is padded to whole chunks.

All attributes are text, stored as arrays of single characters.
"""

import re

import h5py
import numpy as np

from tvstokes_mpi.io.formats.hdf5.dialect import Dialect
from tvstokes_mpi.io.formats.hdf5.members import member_of, names_matching
from tvstokes_mpi.io.image.arrays import Computed
from tvstokes_mpi.io.image.description import Axis
from tvstokes_mpi.io.image.markers import number
from tvstokes_mpi.io.image.regions import box_of
from tvstokes_mpi.io.image.stored import Stored

_VOLUME = re.compile(r"/DataSet/ResolutionLevel \d+/TimePoint \d+/Channel \d+/Data")


def _images(file: h5py.File) -> list[str]:
    return names_matching(file, "DataSet", "ResolutionLevel 0", r"TimePoint \d+", r"Channel \d+", "Data")


def _text(group: h5py.Group | None, name: str) -> str:
    if group is None:
        return ""
    parts = np.ravel(group.attrs.get(name, [])).tolist()
    return b"".join(each if isinstance(each, bytes) else str(each).encode() for each in parts).decode(errors="replace")


def _amend(dataset: h5py.Dataset, name: str, stored: Stored) -> None:
    if not _VOLUME.fullmatch(name) or dataset.ndim != 3:
        return
    image = member_of(dataset.file, "DataSetInfo/Image")
    shape = []
    axes = []
    for role, index, padded in zip("ZYX", (2, 1, 0), dataset.shape, strict=True):
        length = int(min(number(_text(dataset.parent, f"ImageSize{role}")) or padded, padded))
        start, stop = (number(_text(image, f"{end}{index}")) for end in ("ExtMin", "ExtMax"))
        axis = Axis(role)
        if start is not None and stop is not None:  # the outer edges of the first voxel and of the last
            spacing = (stop - start) / length
            axis = axis.spaced(spacing, _text(image, "Unit") or "um", start + spacing / 2)
        shape.append(length)
        axes.append(axis)

    padded_array = stored.array

    def read(index: tuple[int | slice, ...]) -> np.ndarray:
        box, result = box_of(index, tuple(shape))
        return np.reshape(padded_array[box.slices], result)

    stored.array = Computed(shape, padded_array.dtype, read)
    stored.description.axes = tuple(axes)


DIALECT = Dialect(_images, _amend)
