"""Zarr 2 and 3, and OME-Zarr, through zarr-python."""

from pathlib import Path

from tvstokes_mpi.io.formats.base import Format
from tvstokes_mpi.io.formats.zarr.reader import list_images, open_image
from tvstokes_mpi.io.formats.zarr.stores import is_folder_store, is_zip_store
from tvstokes_mpi.io.formats.zarr.writer import ZarrWriter


def _recognises(path: Path, start: bytes) -> bool:
    if path.is_dir():
        return is_folder_store(path) or path.suffix.lower() == ".zarr"
    return is_zip_store(path, start)


FORMAT = Format(
    name="Zarr",
    endings=(".zarr",),
    recognises=_recognises,
    open=open_image,
    writer=ZarrWriter,
    choices=("dataset", "series"),
    list_images=list_images,
)
