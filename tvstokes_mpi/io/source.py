"""Opening an input file of any format."""

from contextlib import ExitStack
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io import hdf5, npy, pictures, tiff
from tvstokes_mpi.io.formats import input_format
from tvstokes_mpi.io.stack import Stack, reading
from tvstokes_mpi.options import Options


def open_stack(path: Path, options: Options, files: ExitStack) -> Stack:
    """The image in a file, which stays open until `files` is closed. No pixel is read yet, except of PNG and JPEG."""
    kind = input_format(path)
    if options.dataset is not None and kind != "hdf5":
        raise InputError(f"--dataset is for HDF5 files, and {path} is {kind.upper()}")
    with reading(path):
        if kind == "hdf5":
            stored = hdf5.open_image(path, options.dataset, files)
        elif kind == "tiff":
            stored = tiff.open_image(path, files)
        else:
            stored = {"npy": npy.open_image, "png": pictures.open_png, "jpeg": pictures.open_jpeg}[kind](path)
    stored.files.append(path)
    return Stack(stored, options.channel_axis, options.stack_axis)
