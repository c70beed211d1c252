"""Reading a folder or a pattern of TIFF files as one stack."""

import threading
import weakref
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.formats.base import Images
from tvstokes_mpi.io.formats.slices.choice import Chosen, choose, find_slices, other_files
from tvstokes_mpi.io.formats.slices.names import by_template, slices_at
from tvstokes_mpi.io.formats.tiff import reader as tiff
from tvstokes_mpi.io.formats.tiff.meaning import native_of
from tvstokes_mpi.io.formats.tiff.tags import GEOREFERENCING
from tvstokes_mpi.io.image.description import Axis, Description
from tvstokes_mpi.io.image.regions import Index
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.system.machine import files_to_keep_open
from tvstokes_mpi.workspace import Array

_LONGEST_SHOWN = 40  # characters
_ONE_BY_ONE = "tvstokes batch takes each file as an image of its own"


class _OpenSlice:
    """An open file. It is closed when nothing refers to it, so that no thread loses it in the middle of a read."""

    def __init__(self, path: Path, series: int | None) -> None:
        files = ExitStack()
        weakref.finalize(self, files.close)
        with reading(path):
            self.stored = tiff.open_image(path, series, files)


class _Slices:
    """The slices as one array. Each is opened and compared with the first only when it is read.

    A movie that was cut into files has `last_frames` in its last. Its frames then count through all files.
    """

    def __init__(self, paths: list[Path], series: int | None, first: Stored, last_frames: int | None) -> None:
        self.shape = (len(paths), *first.array.shape)
        self._frames = None  # of each file of a movie but the last
        if last_frames:
            self._frames, *frame = first.array.shape
            self.shape = ((len(paths) - 1) * self._frames + last_frames, *frame)
        self.dtype = np.dtype(first.array.dtype).newbyteorder("=")
        self._paths = paths
        self._series = series
        self._traits = _traits(first)
        self._open: dict[int, _OpenSlice] = {}  # in the order of their last use
        self._most_open = 1
        self._lock = threading.Lock()

    def close(self) -> None:
        self._open.clear()

    def keep_open(self, count: int) -> None:
        """Keep up to `count` files open from now on, as far as the system allows. Each may take two descriptors."""
        self._most_open = max(files_to_keep_open(2 * count) // 2, 1)
        while len(self._open) > self._most_open:
            del self._open[next(iter(self._open))]

    def __getitem__(self, index: Index) -> Array:
        number, *within = index
        if isinstance(number, slice):
            return np.array([self[(n, *within)] for n in range(self.shape[0])[number]])
        if self._frames:
            number, frame = divmod(number, self._frames)
            within.insert(0, frame)
        with reading(self._paths[number]):
            with self._lock:
                opened = self._slice(number)
            array = opened.stored.array
            return np.asarray(array[tuple(within[-len(array.shape) :])], self.dtype)  # a last file may be one frame

    def _slice(self, number: int) -> _OpenSlice:
        opened = self._open.pop(number, None)
        if opened is None:
            if len(self._open) >= self._most_open:
                del self._open[next(iter(self._open))]
            opened = _OpenSlice(self._paths[number], self._series)
            self._check(opened.stored, number)
        self._open[number] = opened
        return opened

    def _check(self, stored: Stored, number: int) -> None:
        traits = _traits(stored)
        if self._frames and number == len(self._paths) - 1:
            del traits["shape"]
        for name, value in traits.items():
            if value != self._traits[name]:
                message = f"the slice {self._paths[number]} differs from {self._paths[0].name} in its {name}"
                if len(value) < _LONGEST_SHOWN:
                    message += f", {value} against {self._traits[name]}"
                raise InputError(f"{message}; {_ONE_BY_ONE}")


def _traits(stored: Stored) -> dict[str, str]:
    """Describe in words all that must be the same in every slice."""
    about = stored.description
    georeferencing = [tag for tag in native_of(about).tags if tag.code in GEOREFERENCING]
    return {
        "shape": str(stored.array.shape),
        "type": np.dtype(stored.array.dtype).name,
        "colours": about.colour or "grey",
        "missing value": str(about.markers.values),
        "georeferencing": repr(georeferencing).ljust(_LONGEST_SHOWN),  # too long to be shown
        "mask": str(stored.mask is not None),
    }


def list_images(path: Path) -> Images:
    """The images that each slice has."""
    return tiff.list_images(find_slices(path)[0])


def open_slices(path: Path, options: Options, files: ExitStack) -> Stored:
    """Open a folder or a pattern of slices as one stack."""
    paths = find_slices(path)
    usual = by_template(paths)[0][0]
    first = tiff.open_image(usual, options.series, files)
    if native_of(first.description).is_one_of_a_set:  # its metadata says how the files belong together
        first.files.append(usual)
        read = {each.resolve() for each in first.files}
        others = [each for each in paths if each.resolve() not in read]
        first.description.dropped += other_files(path, Chosen(first.files, passed_over=others))
        return first
    chosen = choose(path, paths)
    paths = chosen.paths
    if paths[0] != usual:
        first = tiff.open_image(paths[0], options.series, files)
    if first.mask is not None:
        raise InputError(f"{paths[0]} has a mask, which a slice cannot have; {_ONE_BY_ONE}")
    last = _OpenSlice(paths[-1], options.series).stored if len(paths) > 1 else first
    last_frames = _frames_of_a_short_end(first, last)
    array = _Slices(paths, options.series, first, last_frames)
    files.callback(array.close)

    about = first.description
    _drop_what_differs(about, last.description)
    about.dropped += other_files(path, chosen)
    native_of(about).ome = None  # it places the first slice alone
    stored = Stored(array, str(path), about, first.chunks, first.resident, is_encoded=first.is_encoded)
    if not last_frames:
        _add_axis_of_files(stored, paths)
    stored.cautions = first.cautions
    if chosen.doubt:
        stored.cautions.append(f"in {path}, {chosen.doubt}")
    stored.against_volume = chosen.against_volume
    stored.order = first.order
    stored.keep_open = array.keep_open
    stored.files = paths
    stored.list_parts = partial(slices_at, path)
    return stored


def _frames_of_a_short_end(first: Stored, last: Stored) -> int | None:
    """The number in the last file, if these are the ends of a movie and that has fewer than the first."""
    frames, *frame = first.array.shape
    if first.description.roles[0] not in "QTZ":
        return None
    if list(last.array.shape) == frame:
        return 1
    last_frames, *last_frame = last.array.shape
    if last_frame == frame and last_frames < frames:
        return last_frames
    return None


def _drop_what_differs(about: Description, last: Description) -> None:
    """Every slice of an output gets the tags of the first. So those in which the last differs are left out."""
    native = native_of(about)
    other = native_of(last)
    tags = []
    for tag in native.tags:
        if tag in other.tags or tag.code in GEOREFERENCING:
            tags.append(tag)
    notes = {key: value for key, value in native.notes.items() if other.notes.get(key) == value}
    are_alike = tags == native.tags and notes == native.notes and native.resolution == other.resolution
    if not are_alike or repr(native.imagej) != repr(other.imagej):
        about.dropped.append("the tags in which the slices differ")
    native.tags = tags
    native.notes = notes


def _add_axis_of_files(stored: Stored, paths: list[Path]) -> None:
    about = stored.description
    native_of(about).names = tuple(each.name for each in paths)
    axis = Axis()
    spacing = (native_of(about).imagej or {}).get("spacing")
    if spacing and len(about.axes) == 2:
        axis = Axis("Z").spaced(spacing, about.axes[-1].unit)
    about.axes = (axis, *about.axes)
    if stored.chunks:
        stored.chunks = (1, *stored.chunks)
