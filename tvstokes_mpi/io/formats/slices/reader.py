"""Reading a folder or a pattern of TIFF files as one stack."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.formats.slices.names import irregularity, slices_at
from tvstokes_mpi.io.formats.tiff import geo
from tvstokes_mpi.io.formats.tiff.reader import open_image
from tvstokes_mpi.io.image.description import Axis
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options import Options


class _Slices:
    """Each is opened and compared with the first when it is read, so that no rank opens them all."""

    def __init__(self, paths: list[Path], first: Stored, files: ExitStack) -> None:
        self.shape, self.dtype = (len(paths), *first.array.shape), np.dtype(first.array.dtype).newbyteorder("=")
        self._paths, self._traits = paths, _traits(first)
        self._open, self._number, self._array = files.enter_context(ExitStack()), 0, first.array

    def __getitem__(self, index: tuple[Any, ...]) -> Any:
        if isinstance(index[0], slice):
            return np.array([self[(n, *index[1:])] for n in range(self.shape[0])[index[0]]])
        with reading(path := self._paths[index[0]]):
            if index[0] != self._number:
                self._open.close()
                self._number, stored = -1, open_image(path, None, self._open)
                for name, value in _traits(stored).items():
                    if value != self._traits[name]:
                        shown = f", {value} against {self._traits[name]}" * (len(value) < 40)
                        raise InputError(f"the slice {path} differs from {self._paths[0].name} in its {name}{shown}")
                self._number, self._array = index[0], stored.array
            return np.asarray(self._array[index[1:]], self.dtype)


def _traits(stored: Stored) -> dict[str, str]:
    about = stored.description
    return {
        "shape": str(stored.array.shape),
        "type": np.dtype(stored.array.dtype).name,
        "colours": about.colour or "grey",
        "missing value": str(about.markers.values),
        "georeferencing": repr([tag for tag in about.native.tags if tag[0] in geo.TAGS[:-1]]).ljust(40),
        "mask": str(stored.mask is not None),
    }


def open_slices(path: Path, options: Options, files: ExitStack) -> Stored:
    paths = slices_at(path)
    if not paths:
        raise InputError(f"the folder {path} has no TIFF slices" if path.is_dir() else f"no TIFF file matches {path}")
    first = open_image(paths[0], None, files)
    if len(first.files) > 1:  # OME's metadata says how the files belong together
        return first
    if first.mask is not None:
        raise InputError(f"{paths[0]} has a mask, which a slice cannot have; denoise the files one by one")
    if (odd := irregularity(paths)) and path.is_dir():
        raise InputError(
            f"in {path}, {odd}; to go on all the same, give a pattern, such as '{path}/*{paths[0].suffix}'"
        )
    about = first.description
    about.axes, about.native.names = (Axis(), *about.axes), tuple(each.name for each in paths)
    about.native.ome = None  # it places the first slice alone
    if about.native.imagej and about.native.imagej.get("spacing") and len(about.axes) == 3:
        about.axes = (Axis("Z").spaced(about.native.imagej["spacing"], about.axes[-1].unit), *about.axes[1:])
    array, chunks = _Slices(paths, first, files), first.chunks and (1, *first.chunks)
    notes = [f"in {path}, {odd}"] if odd else []
    stored = Stored(array, str(path), about, chunks, first.resident, is_encoded=first.is_encoded, cautions=notes)
    stored.files = paths
    stored.list_parts = partial(slices_at, path)
    return stored
