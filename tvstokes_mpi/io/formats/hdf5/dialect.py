"""What the module of an instrument's dialect of HDF5 provides."""

from collections.abc import Callable
from dataclasses import dataclass

import h5py

from tvstokes_mpi.io.image.stored import Stored


@dataclass(frozen=True)
class Dialect:
    """An instrument's way of using HDF5.

    `images` names a file's images at their full size, and none for a file of another dialect.

    `amend` takes any dataset of such a file, its name, and what was read of it by the general rules. It corrects that.
    """

    images: Callable[[h5py.File], list[str]]
    amend: Callable[[h5py.Dataset, str, Stored], None]
