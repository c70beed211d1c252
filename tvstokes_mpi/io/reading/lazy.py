"""The caller's arrays that are not in memory: those of h5py, Zarr and Dask, and mapped files."""

import mmap
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.packing import Destination
from tvstokes_mpi.io.image.raw import Computed
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.machine import file_system
from tvstokes_mpi.options import OUTPUT_TYPES, Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.workspace import Array


def is_lazy(array: Any) -> bool:
    if isinstance(array, np.ndarray):
        return isinstance(array, np.memmap)
    return isinstance(getattr(array, "dtype", None), np.dtype) and all(
        hasattr(array, n) for n in ("shape", "__getitem__")
    )


def chunks_of(array: Any) -> tuple[int, ...] | None:
    """Dask lists the length of every chunk. Zarr's shards are what must be written whole."""
    chunks = getattr(array, "shards", None) or getattr(array, "chunks", None)
    return (
        tuple(max(each) if isinstance(each, tuple) else each for each in chunks)
        if isinstance(chunks, tuple) and chunks
        else None
    )


def forget_pages(array: Any) -> None:
    """What has been touched of a mapped file would stay resident. Only a private mapping needs that."""
    if isinstance(array, np.memmap) and array.mode != "c":
        with suppress(AttributeError, OSError, ValueError):
            array._mmap.madvise(mmap.MADV_DONTNEED)  # type: ignore[attr-defined]


def stored(array: Any, name: str) -> Stored:
    def read(index: tuple[Any, ...]) -> Array:
        values = np.array(array[index])
        forget_pages(array)
        return values

    chunks = tuple(array.chunks) if getattr(array, "shards", None) else chunks_of(array)
    is_plain = hasattr(array, "compression") and hasattr(array, "id") and not array.id.get_create_plist().get_nfilters()
    return Stored(
        Computed(array.shape, array.dtype, read), name, chunks=chunks, is_encoded=bool(chunks) and not is_plain
    )


def check_out(out: Any, image: Any, shape: tuple[int, ...], options: Options) -> None:
    """Refuse an array that cannot take the result."""
    if not (isinstance(out, np.ndarray) or is_lazy(out)) or hasattr(out, "compute") or not hasattr(out, "__setitem__"):
        raise InputError("out must be an array that keeps what is written into it, as NumPy's, h5py's and Zarr's do")
    if tuple(out.shape) != shape:
        raise InputError(f"out has shape {tuple(out.shape)}, and the image {shape}")
    if out.dtype.name not in OUTPUT_TYPES or options.output_dtype not in (None, out.dtype.name):
        raise InputError(f"out has the type {out.dtype}, and must have {options.output_dtype or 'a real one'}")
    read_only = getattr(out, "read_only", False) or getattr(getattr(out, "file", None), "mode", "") == "r"
    if read_only or (isinstance(out, np.ndarray) and not out.flags.writeable):
        raise InputError("out is read-only")
    if _overlap(out, image):
        raise InputError("out cannot be the image itself, as each part of the result needs the noisy pixels around it")


def _overlap(a: Any, b: Any) -> bool:
    if isinstance(a, np.memmap) and isinstance(b, np.memmap) and a.filename and a.filename == b.filename:
        return bool(a.offset < b.offset + b.nbytes and b.offset < a.offset + a.nbytes)
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return bool(np.shares_memory(a, b))
    return (
        a is b
        or getattr(a, "id", 0) == getattr(b, "id", 1)
        or (hasattr(a, "store_path") and str(a.store_path) == str(getattr(b, "store_path", "")))
    )


def temporary_destination(cleanup: ExitStack) -> Destination | None:
    """For unpacking an array, unless the folder for temporary files is itself in memory."""
    with suppress(OSError):
        if file_system(Path(tempfile.gettempdir())) not in ("tmpfs", "ramfs"):
            folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
            return Destination(Ranks(), folder / "unpacked", folder, lambda: None)
    return None
