"""Planes that lie uncompressed in a file. Each rank writes one range of a plane, and all read back what is there."""

import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io.disk import files
from tvstokes_mpi.io.disk.digest import digest, totals
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.disk.files import OpenFile
from tvstokes_mpi.io.disk.raw import RawArray
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.parallel.bands import Run, runs_to_write
from tvstokes_mpi.parallel.domain import Reader
from tvstokes_mpi.parallel.geometry import Box, chop, share_of
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.workspace import Array

STRIP_PIXELS = 1 << 17  # that are read or written at a time

Datasets = dict[str, tuple[Axes, np.dtype[Any]]]


@dataclass(frozen=True)
class PlaneFile:
    """A hidden file in which planes lie one after another, from an `offset` on.

    Messages name the `target` that it will become. `dataset` is empty unless it is an HDF5 file.
    """

    path: Path
    target: Path
    dataset: str
    axes: Axes
    dtype: np.dtype[Any]
    offset: int

    def start(self, plane: int) -> int:
        """The offset of a plane."""
        return self.offset + plane * math.prod(self.axes.plane_shape) * self.dtype.itemsize

    def plane(self, file: OpenFile, plane: int) -> RawArray:
        return RawArray(file, self.start(plane), self.axes.plane_shape, self.dtype)


@dataclass(frozen=True)
class _Written:
    """Some bytes that a file should hold."""

    offset: int
    size: int
    checksum: int


def lay_out(
    datasets: Datasets, amend: Callable[[h5py.File, Draft], None] | None = None
) -> tuple[Draft, dict[str, int]]:
    """An HDF5 file with these datasets, and their offsets, which do not depend on what `amend` then adds."""
    draft = Draft()
    offsets = {}
    with h5py.File(draft, "w") as file:
        for name, (axes, dtype) in datasets.items():
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            # Tracking the order selects the attribute storage that has no 64 KiB limit.
            dataset = file.create_dataset(name, axes.shape, dtype, dcpl=settings, fill_time="never", track_order=True)
            offsets[name] = dataset.id.get_offset()
        if amend:
            amend(file, draft)
    return draft, offsets


def write_block(ranks: Ranks, planes: PlaneFile, plane: int, block: Box, read: Reader) -> int:
    """Collective: write this rank's block of a plane, and return the plane's digest.

    Several ranks write through MPI-IO. That may lose a write without a word, so the plane is read back while it is
    still in memory. If it is not there, plain writes mend that or say why not.
    """
    shares = {}

    def read_and_digest(box: Box) -> Array:
        values = np.asarray(read(box), planes.dtype)
        shares[box] = digest(values, box)
        return values

    def runs() -> Iterator[Run]:
        width = planes.axes.plane_shape[1]
        return runs_to_write(ranks, block, read_and_digest, width, planes.dtype, planes.start(plane))

    if not (_suits_mpi_io(ranks, planes.path) and _write_through_mpi_io(ranks, planes, plane, runs())):
        _write_plainly(ranks, planes, plane, runs())
    return totals(ranks, [sum(shares.values())])[0]


def _suits_mpi_io(ranks: Ranks, path: Path) -> bool:
    """Collective. MPI-IO takes what precedes a colon for a file system's name, and MPICH's aborts without locks."""
    is_unfit = ranks.size == 1 or ":" in str(path) or not files.has_locks(path)
    return not ranks.max(np.array([int(is_unfit)]))[0]


def _write_plainly(ranks: Ranks, planes: PlaneFile, plane: int, runs: Iterator[Run]) -> None:
    """Collective: write this rank's runs with the system's own calls, which report every failure."""
    failure = None
    try:
        with OpenFile.for_writing_only(planes.path) as file:
            for run in runs:
                file.put(planes.start(plane) + run.start * planes.dtype.itemsize, run.values.view(np.uint8))
    except OSError as error:
        failure = error
    for _ in runs:  # the other ranks wait for this one's pixels
        pass
    with ranks.together(naming=True), opening(planes.target, "write"):
        if failure:
            raise failure


def _write_through_mpi_io(ranks: Ranks, planes: PlaneFile, plane: int, runs: Iterator[Run]) -> bool:
    """Collective: write this rank's runs, and return whether every rank finds its own in the file afterwards."""
    from tvstokes_mpi.parallel import mpi_file

    written: list[_Written] = []

    def noted() -> Iterator[Run]:
        for run in runs:
            offset = planes.start(plane) + run.start * planes.dtype.itemsize
            written.append(_Written(offset, run.values.nbytes, zlib.crc32(run.values.data)))
            yield run

    if planes.dataset and h5py.get_config().mpi:
        _write_through_h5py(mpi_file.communicator(ranks), planes, plane, noted())
    else:
        mpi_file.write_runs(ranks, planes.path, planes.start(plane), noted())
    is_lost = not _is_stored(planes.path, written)
    return not ranks.max(np.array([int(is_lost)]))[0]


def _write_through_h5py(comm: Any, planes: PlaneFile, plane: int, runs: Iterator[Run]) -> None:
    """Collective. A rank that meets an error goes on, since the others would wait for it."""
    file = h5py.File(planes.path, "r+", driver="mpio", comm=comm)
    dataset = file[planes.dataset]
    for run in runs:
        for box, values in _as_boxes(run, planes.axes.plane_shape[1]):
            with suppress(OSError):
                dataset[planes.axes.index(plane, *box.slices)] = values
    with suppress(OSError, RuntimeError):
        file.close()  # collective, so not in a `with`: a rank that fails must not wait for the others


def _as_boxes(run: Run, width: int) -> Iterator[tuple[Box, Array]]:
    """Cut a run into the end of a row, whole rows, and the start of a row."""
    done = 0
    while left := len(run.values) - done:
        row, column = divmod(run.start + done, width)
        if column == 0 and left >= width:
            box = Box(range(row, row + left // width), range(width))
        else:
            box = Box(range(row, row + 1), range(column, min(column + left, width)))
        count = math.prod(box.shape)
        yield box, run.values[done : done + count].reshape(box.shape)
        done += count


def _is_stored(path: Path, written: list[_Written]) -> bool:
    with suppress(OSError), OpenFile.for_reading(path) as file:
        return all(zlib.crc32(file.get(each.offset, each.size)) == each.checksum for each in written)
    return False


def stored_digest(ranks: Ranks, planes: PlaneFile, plane: int) -> int:
    """Collective: the digest of a plane as it is in the file. Each rank reads one band of it."""
    height, width = planes.axes.plane_shape
    band = share_of(height, ranks.size, ranks.rank)
    share = 0
    with (
        ranks.together(naming=True),
        opening(planes.target, "read back"),
        OpenFile.for_reading(planes.path) as file,
        suppress(EOFError),
    ):
        for rows in chop(band, max(STRIP_PIXELS // width, 1)):
            box = Box(rows, range(width))
            share += digest(planes.plane(file, plane).read(box.slices), box)
    return totals(ranks, [share])[0]


def flush_all(ranks: Ranks, paths: Iterable[Path], target: Path) -> None:
    """Collective: put every rank's writes on the disk, and have what is read next come from there."""
    with ranks.together(naming=True), opening(target, "write"):
        for path in paths:
            files.flush(path)
