"""BigDataViewer's files. Each setup, such as a channel or a tile, is a volume at each time.

Unsigned 16-bit values lie in signed datasets, unless the setup names another type. An XML file beside the HDF5 file
has the voxels' size.
"""

import re
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from tvstokes_mpi.io.formats.hdf5.dialect import Dialect
from tvstokes_mpi.io.formats.hdf5.members import member_of, names_matching, text
from tvstokes_mpi.io.image.arrays import viewed_as
from tvstokes_mpi.io.image.description import Axis
from tvstokes_mpi.io.image.stored import Stored

_VOLUME = re.compile(r"/t\d+/(s\d+)/(\d+)/cells")


def _images(file: h5py.File) -> list[str]:
    return names_matching(file, r"t\d+", r"s\d+", "0", "cells")


def _amend(dataset: h5py.Dataset, name: str, stored: Stored) -> None:
    found = _VOLUME.fullmatch(name)
    setup = member_of(dataset.file, found[1]) if found else None
    if not found or setup is None or dataset.ndim != 3:
        return
    if dataset.dtype.name == "int16" and text(setup.attrs.get("dataType")) in ("", "uint16"):
        stored.array = viewed_as(stored.array, np.dtype(dataset.dtype.str.replace("i", "u")))

    axes = [Axis(role) for role in "XYZ"]
    xml = Path(dataset.file.filename).with_suffix(".xml")
    with suppress(OSError, ElementTree.ParseError, KeyError, IndexError, ValueError):
        sizes, unit = _voxel_sizes(xml)[int(found[1][1:])]
        factors = setup["resolutions"][int(found[2])].tolist()
        axes = [axis.spaced(size * factor, unit) for axis, size, factor in zip(axes, sizes, factors, strict=True)]
        stored.side_files.append(xml)
        stored.description.dropped.append(f"the rest of the side file {xml.name}")
    stored.description.axes = tuple(reversed(axes))


def _voxel_sizes(xml: Path) -> dict[int, tuple[list[float], str]]:
    """Return each setup's voxel sizes along X, Y and Z, and their unit, by the setup's number."""
    found = {}
    for setup in ElementTree.fromstring(xml.read_bytes()).iterfind(".//ViewSetup"):
        sizes = [float(word) for word in setup.findtext("voxelSize/size", "").split()]
        found[int(setup.findtext("id", ""))] = sizes, setup.findtext("voxelSize/unit", "")
    return found


DIALECT = Dialect(_images, _amend)
