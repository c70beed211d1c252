"""An array of the caller's as an input. One that is read in parts acts just as it would once loaded."""

import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.image import lazy
from tvstokes_mpi.io.image.arrays import Computed
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.system.machine import file_system
from tvstokes_mpi.workspace import Array


class HasMaskedPixels(InputError):
    """An array that is read in parts has turned out to need a wider type, to hold NaN for its masked pixels."""


def load(image: Any) -> Array:
    """Load any array or nested list whole, with its mask."""
    if lazy.is_lazy(image) and not isinstance(image, np.memmap):
        with reading("the image"):
            return lazy.read(image, (slice(None),) * len(image.shape))
    try:
        if isinstance(image, list | tuple) and any(map(np.ma.isMaskedArray, image)):
            return np.ma.asarray(image)
        return np.asanyarray(image)
    except ValueError as error:
        raise InputError(f"the image is not a rectangular array: {error}") from error


def open_array(image: Any, name: str, has_masked_pixels: bool = False) -> Stored:
    """Masked pixels count as NaN, which makes floats of whole numbers.

    Whether a lazy array has any shows only as it is read. Reading then raises `HasMaskedPixels`, and the array must be
    opened again with `has_masked_pixels`.
    """
    if not lazy.is_lazy(image):
        values = load(image)
        dtype = values.dtype
        if has_masked_pixels or np.ma.is_masked(values):
            dtype = _type_with_nan(dtype)
        return Stored(_without_mask(values, dtype), name)

    dtype = _type_as_read(image)
    if has_masked_pixels:
        dtype = _type_with_nan(dtype)
    lock = threading.Lock()  # not every library lets threads share an array

    def read(index: tuple[Any, ...]) -> Array:
        with lock:
            return _without_mask(lazy.read(image, index), dtype)

    array = Computed(image.shape, dtype, read)
    chunks = lazy.chunks_of(image)
    if getattr(image, "shards", None):  # which can be read chunk by chunk
        chunks = tuple(image.chunks)
    is_plain = isinstance(image, h5py.Dataset) and not image.id.get_create_plist().get_nfilters()
    return Stored(array, name, chunks=chunks, is_encoded=bool(chunks) and not is_plain)


def _type_as_read(image: Any) -> np.dtype[Any]:
    """netCDF4 declares the type in the file, and gives the unpacked values. An empty part shows theirs."""
    with suppress(Exception):
        return np.dtype(image[(slice(0, 0),) * len(image.shape)].dtype)
    return np.dtype(lazy.type_of(image))


def _type_with_nan(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.promote_types(dtype, np.float32) if dtype.kind in "iuf" else dtype


def _without_mask(values: Array, dtype: np.dtype[Any]) -> Array:
    if not np.ma.is_masked(values) or dtype.kind not in "iuf":
        return np.asarray(values, dtype)
    if dtype.newbyteorder("=") != _type_with_nan(dtype):
        raise HasMaskedPixels(f"the image has masked pixels, which {dtype} cannot hold")
    return np.ma.filled(values.astype(dtype), np.nan)


def temporary_file(cleanup: ExitStack) -> Path | None:
    """A name for unpacking an array, unless the folder for temporary files is itself in memory."""
    with suppress(OSError):
        if file_system(Path(tempfile.gettempdir())) not in ("tmpfs", "ramfs"):
            return Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "unpacked")
    return None
