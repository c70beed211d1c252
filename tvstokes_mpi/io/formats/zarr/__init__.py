"""Zarr 2 and 3, and OME-Zarr, through zarr-python."""

from tvstokes_mpi.io.formats.base import Format
from tvstokes_mpi.io.formats.zarr.reader import is_store, open_image
from tvstokes_mpi.io.formats.zarr.writer import ZarrWriter

FORMAT = Format(
    "Zarr",
    (".zarr",),
    lambda path, start: is_store(path) or (path.is_dir() and path.suffix.lower() == ".zarr"),
    open_image,
    ZarrWriter,
    ("dataset", "series"),
)
