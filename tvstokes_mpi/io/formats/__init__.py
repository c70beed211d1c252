"""The table of formats, and which of them a path calls for."""

from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.formats import foreign, hdf5, jpeg, mrc, npy, png, slices, tiff, zarr
from tvstokes_mpi.io.formats.base import Format
from tvstokes_mpi.io.formats.slices.names import is_pattern

FORMATS = (hdf5.FORMAT, tiff.FORMAT, zarr.FORMAT, slices.FORMAT, mrc.FORMAT, npy.FORMAT, png.FORMAT, jpeg.FORMAT)


def by_ending(path: Path) -> Format | None:
    return next((each for each in FORMATS if path.suffix.lower() in each.endings), None)


def input_format(path: Path) -> Format:
    """Judged by the content. The ending only decides who explains what is wrong with it."""
    start = b""
    with opening(path):
        if not path.is_dir() and not is_pattern(path):
            start = foreign.first_bytes(path)
            if not start:
                raise InputError(f"cannot read {path}: the file is empty")
        found = next((each for each in FORMATS if each.recognises(path, start)), None)
        if not found and (refusal := foreign.refusal(path)):
            raise InputError(refusal)
    if not (found := found or by_ending(path)):
        raise InputError(f"{path} is not an HDF5, TIFF, Zarr, MRC, PNG, JPEG or .npy file")
    return found


def output_format(path: Path, is_folder: bool) -> Format:
    """Judged by the ending. `is_folder` if the name was given with a slash at its end."""
    found = by_ending(path)
    if found is not zarr.FORMAT and (is_folder or (not found and (path.is_dir() or not path.suffix))):
        found = slices.FORMAT
    if not found or not found.writer:
        raise InputError(
            f"cannot write {path}: the name must end in .h5, .nxs, .nc, .tif, .zarr, .mrc, .png or .npy, "
            "or in / for a folder of slices"
        )
    return found
