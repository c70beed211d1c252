"""Reading a folder or a pattern of TIFF files as one stack."""

import threading
import weakref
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
from tvstokes_mpi.machine import files_to_keep_open
from tvstokes_mpi.options import Options

_LONGEST_SHOWN = 40  # characters


class _OpenSlice:
    """It is closed when nothing refers to it, so that no thread loses it in the middle of a read."""

    def __init__(self, path: Path) -> None:
        files = ExitStack()
        weakref.finalize(self, files.close)
        self.stored = open_image(path, None, files)


class _Slices:
    """Each is opened and compared with the first when it is read, so that no rank opens them all."""

    def __init__(self, paths: list[Path], first: Stored, files: ExitStack) -> None:
        self.shape = (len(paths), *first.array.shape)
        self.dtype = np.dtype(first.array.dtype).newbyteorder("=")
        self._paths = paths
        self._traits = _traits(first)
        self._open: dict[int, _OpenSlice] = {}  # in the order of their last use
        self._most_open = 1
        self._lock = threading.Lock()
        files.callback(self._open.clear)

    def keep_open(self, count: int) -> None:
        """So many from now on, as far as the system allows. Each may take two descriptors."""
        self._most_open = max(files_to_keep_open(2 * count) // 2, 1)
        while len(self._open) > self._most_open:
            del self._open[next(iter(self._open))]

    def __getitem__(self, index: tuple[Any, ...]) -> Any:
        if isinstance(index[0], slice):
            return np.array([self[(n, *index[1:])] for n in range(self.shape[0])[index[0]]])
        with reading(self._paths[index[0]]):
            with self._lock:
                opened = self._slice(index[0])
            return np.asarray(opened.stored.array[index[1:]], self.dtype)

    def _slice(self, number: int) -> _OpenSlice:
        opened = self._open.pop(number, None)
        if opened is None:
            if len(self._open) >= self._most_open:
                del self._open[next(iter(self._open))]
            opened = _OpenSlice(self._paths[number])
            self._check(opened.stored, self._paths[number])
        self._open[number] = opened
        return opened

    def _check(self, stored: Stored, path: Path) -> None:
        for name, value in _traits(stored).items():
            if value != self._traits[name]:
                message = f"the slice {path} differs from {self._paths[0].name} in its {name}"
                if len(value) < _LONGEST_SHOWN:
                    message += f", {value} against {self._traits[name]}"
                raise InputError(message)


def _traits(stored: Stored) -> dict[str, str]:
    about = stored.description
    return {
        "shape": str(stored.array.shape),
        "type": np.dtype(stored.array.dtype).name,
        "colours": about.colour or "grey",
        "missing value": str(about.markers.values),
        "georeferencing": repr([tag for tag in about.native.tags if tag[0] in geo.TAGS[:-1]]).ljust(_LONGEST_SHOWN),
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
    stored.order = first.order
    stored.keep_open = array.keep_open
    stored.files = paths
    stored.list_parts = partial(slices_at, path)
    return stored
