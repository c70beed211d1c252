"""Velox's .emd files. An image's `Data` has its frames last, and each column of `Metadata` is a frame's JSON."""

import json
import re
from contextlib import suppress

import h5py

from tvstokes_mpi.io.formats.hdf5.dialect import Dialect
from tvstokes_mpi.io.formats.hdf5.members import names_matching
from tvstokes_mpi.io.image.description import by_roles
from tvstokes_mpi.io.image.stored import Stored

_IMAGE = re.compile(r"/Data/Image/[^/]+/Data")


def _images(file: h5py.File) -> list[str]:
    return names_matching(file, "Data", "Image", ".+", "Data")


def _amend(dataset: h5py.Dataset, name: str, stored: Stored) -> None:
    if not _IMAGE.fullmatch(name) or dataset.ndim != 3:
        return
    about = stored.description
    about.axes = by_roles("YXQ")
    with suppress(KeyError, ValueError, TypeError):
        result = json.loads(dataset.parent["Metadata"][:, 0].tobytes().rstrip(b"\0"))["BinaryResult"]
        for role, side in (("Y", "height"), ("X", "width")):
            about.set_spacings({role: (float(result["PixelSize"][side]), result[f"PixelUnit{role}"])})


DIALECT = Dialect(_images, _amend)
