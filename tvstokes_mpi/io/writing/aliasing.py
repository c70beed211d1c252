"""Whether two of the caller's arrays have their values in the same place.

Only a few kinds of array show where they lie. Of all others, such as Dask's, the answer is "perhaps".
"""

from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io.disk.trees import Inode, entry_at, walk


class Aliasing(Enum):
    """Whether two arrays hold the same data."""

    NONE = auto()
    PERHAPS = auto()
    SURELY = auto()


@dataclass(frozen=True)
class _Home:
    """Where an array lies: in a file or a folder, or with no `inode` in this process's own memory."""

    inode: Inode | None = None
    span: range | None = None  # of a mapped file's bytes
    address: int | None = None  # of an HDF5 dataset in its file


def aliasing(image: Any, out: Any) -> Aliasing:
    """Whether writing into `out` would change the `image`."""
    if image is out:
        return Aliasing.SURELY
    if isinstance(image, np.ndarray) and isinstance(out, np.ndarray) and np.shares_memory(image, out):
        return Aliasing.SURELY
    a, b = _home(image), _home(out)
    if a is None or b is None:
        return Aliasing.PERHAPS
    if a.inode is None or a.inode != b.inode:
        return Aliasing.NONE
    if a.span and b.span:
        if a.span.stop <= b.span.start or b.span.stop <= a.span.start:
            return Aliasing.NONE
        if image.flags.forc and out.flags.forc:
            return Aliasing.SURELY
        return Aliasing.PERHAPS  # they may be interleaved
    if a.span or b.span:
        return Aliasing.PERHAPS
    return Aliasing.SURELY if a.address == b.address else Aliasing.NONE


def _home(array: Any) -> _Home | None:
    """Return where an array is stored, or None if that is not known."""
    if isinstance(array, np.ndarray):
        return _home_of_numpy(array)
    if isinstance(array, h5py.Dataset):
        return _home_of_hdf5(array)
    with suppress(AttributeError):
        return _home_of_zarr(Path(array.store.root, array.path))
    return None


def _home_of_numpy(array: np.ndarray) -> _Home | None:
    whole = array
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    if whole.flags.owndata:
        return _Home()
    if not isinstance(whole, np.memmap) or not whole.filename:
        return None
    inode = entry_at(Path(whole.filename)).inode
    if inode is None:
        return None
    first, last = np.lib.array_utils.byte_bounds(array)
    shift = whole.offset - whole.ctypes.data
    return _Home(inode, span=range(first + shift, last + shift))


def _home_of_hdf5(dataset: h5py.Dataset) -> _Home | None:
    if dataset.is_virtual or dataset.external:
        return None
    inode = entry_at(Path(dataset.file.filename)).inode
    if inode is None:
        return None
    return _Home(inode, address=h5py.h5o.get_info(dataset.id).addr)


def _home_of_zarr(folder: Path) -> _Home | None:
    """Chunks that are links may be another array's."""
    inode = entry_at(folder).inode
    for entry in walk(folder):
        if entry.status is None:
            return None
        is_link = entry.path != folder and entry.path.is_symlink()
        if is_link or (not entry.is_folder and entry.status.st_nlink > 1):
            return None
    return _Home(inode)
