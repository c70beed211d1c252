"""The caller's arrays as the place for a run's results."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.room import check_room, reserve
from tvstokes_mpi.io.image import lazy
from tvstokes_mpi.io.image.arrays import Writable
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.regions import Region, cut, slabs, whole
from tvstokes_mpi.io.writing.aliasing import Aliasing, aliasing
from tvstokes_mpi.options.options import OUTPUT_TYPES, Options
from tvstokes_mpi.parallel.domain import Reader
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.system.threads import ALONE, Threads


def check_out(out: Writable, shape: tuple[int, ...], options: Options) -> None:
    """Refuse an array that cannot take the result."""
    is_array = isinstance(out, np.ndarray) or lazy.is_lazy(out)
    if not is_array or hasattr(out, "compute") or not hasattr(out, "__setitem__"):
        raise InputError("out must be an array that keeps what is written into it, as NumPy's, h5py's and Zarr's do")
    if tuple(out.shape) != shape:
        raise InputError(f"out has shape {tuple(out.shape)}, and the image {shape}")
    if out.dtype.name not in OUTPUT_TYPES or options.output_dtype not in (None, out.dtype.name):
        raise InputError(f"out has the type {out.dtype}, and must have {options.output_dtype or 'a real one'}")
    if _is_read_only(out):
        raise InputError("out is read-only")


def _is_read_only(out: Writable) -> bool:
    if isinstance(out, np.ndarray):
        return not out.flags.writeable
    file = getattr(out, "file", None)  # h5py's
    return bool(getattr(out, "read_only", False)) or getattr(file, "mode", "") == "r"


@contextmanager
def safe_to_write(out: Writable, image: object) -> Iterator[Writable]:
    """An array to write the result into while `image` is still being read. At the end, `out` has that result.

    That is `out` itself, unless it might be the image under another name. Then the result waits in a temporary file.
    """
    shared = aliasing(image, out)
    if shared is Aliasing.SURELY:
        raise InputError("out cannot be the image itself, as each part of the result needs the noisy pixels around it")
    if shared is Aliasing.NONE or _is_blank(out):
        yield out
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result")
        size = int(np.prod(out.shape)) * out.dtype.itemsize
        try:
            check_room(path.parent, size, "the result")
            reserve(Ranks(), path, path, size, surely=True)
        except InputError as error:
            raise InputError(
                f"out holds data that the image may be read from, so the result must wait elsewhere, but: {error}. "
                "Pass a new array as out, or set TMPDIR"
            ) from error
        waiting = np.memmap(path, out.dtype, "r+", shape=tuple(out.shape))
        yield waiting
        for index in _parts(out):
            out[index] = lazy.read(waiting, index)
            lazy.forget_pages(out)


def _parts(array: Writable) -> Iterator[Region]:
    chunks = lazy.chunks_of(array)
    return cut(whole(array.shape), chunks) if chunks else slabs(array.shape)


def _is_blank(array: Writable) -> bool:
    """Whether it has one value throughout, as a new array does. No noisy image comes from there."""
    first = None
    for index in _parts(array):
        values = np.asarray(lazy.read(array, index))
        if first is None:
            first = values.flat[0]
        if not np.array_equal(values, np.full_like(values, first), equal_nan=True):
            return False
    return True


@dataclass(frozen=True)
class Target:
    """An array that takes planes, and its axes."""

    array: Writable
    axes: Axes


class ArraySink:
    """A `Sink`. An array in chunks gets whole rows of them, or whole tiles, so that each is encoded about once."""

    def __init__(self, targets: dict[str, Target], threads: Threads) -> None:
        self._targets = targets
        self._threads = threads

    def write(self, team: Ranks, name: str, plane: int, block: Box, read: Reader) -> int:
        target = self._targets[name]
        unit = (1, 1)
        if chunks := lazy.chunks_of(target.array):
            unit = chunks[target.axes.y], chunks[target.axes.x]
        self._put(target, plane, list(block.tiles(unit)), block, read)
        return 0

    def write_tile(self, box: Box, planes: Iterable[tuple[int, Reader]]) -> int:
        target = self._targets["denoised"]
        if lazy.chunks_of(target.array):
            _put_at_once(target, box, planes)
            return 0
        covered = Box.of(target.axes.plane_shape)
        for plane, read in planes:
            self._put(target, plane, list(box.tiles()), covered, read)
        return 0

    def _put(self, target: Target, plane: int, boxes: list[Box], covered: Box, read: Reader) -> None:
        """`covered` is the part of the plane that the array holds."""

        def put(box: Box) -> None:
            target.array[target.axes.index(plane, *box.within(covered))] = read(box)
            lazy.forget_pages(target.array)

        threads = self._threads if type(target.array) is np.ndarray else ALONE
        threads.map(put, boxes)


def _put_at_once(target: Target, box: Box, planes: Iterable[tuple[int, Reader]]) -> None:
    """The planes of a tile follow each other along one axis: that of depth, or that of colours."""
    axes = target.axes
    results = {}
    for plane, read in planes:
        results[plane] = np.empty(box.shape, target.array.dtype)
        for part in box.tiles():
            results[plane][part.within(box)] = read(part)
    first = axes.position_of(min(results))
    last = axes.position_of(max(results))
    index = list(axes.index(min(results), *box.slices))
    if len(results) == 1:
        target.array[tuple(index)] = results.popitem()[1]
        return
    along = next(axis for axis in axes.others if first[axis] != last[axis])
    index[along] = slice(first[along], last[along] + 1)
    position = sorted([along, axes.y, axes.x]).index(along)
    target.array[tuple(index)] = np.stack(list(results.values()), position)
