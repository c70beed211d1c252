"""Planes that lie uncompressed in a file. Each rank writes only its block, and all read back what is there."""

import math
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
from tvstokes_mpi.parallel.geometry import Box, chop, split
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Reader
from tvstokes_mpi.workspace import Array

STRIP_PIXELS = 1 << 17  # per transfer, which keeps each far below the 2 GiB at which MPI-IO and HDF5 fail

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


def lay_out(datasets: Datasets, amend: Callable[[h5py.File], None] | None = None) -> tuple[Draft, dict[str, int]]:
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
            amend(file)
    return draft, offsets


def write_block(ranks: Ranks, planes: PlaneFile, plane: int, block: Box, read: Reader, shared: bool) -> int:
    """Collective: write this rank's block of a plane, and return the plane's digest.

    `shared` says that other ranks write the file too.

    Several ranks write through MPI-IO, which gathers short rows into long writes. It may lose a write without a word,
    so the plane is read back while it is still in memory. If it is not there, plain writes mend that or say why not.
    """
    height, width = block.shape
    # MPI-IO takes what precedes a colon for a file system's name, and MPICH's aborts where it cannot lock.
    unfit = ranks.size == 1 or ":" in str(planes.path) or not files.has_locks(planes.path)
    wanted, negated_rows, plainly = ranks.max(np.array([math.ceil(height * width / STRIP_PIXELS), -height, unfit]))
    # Every rank makes the same calls, and none of them is empty.
    spans = split(height, int(min(wanted, -negated_rows)))
    boxes, shares = [Box(block.rows[span.start : span.stop], block.columns) for span in spans], {}

    def strips() -> Iterator[tuple[Box, Array]]:
        for box in boxes:
            strip = np.ascontiguousarray(read(box), planes.dtype)
            shares[box] = digest(strip, box)
            yield box, strip

    if not plainly:
        _write_collectively(ranks, planes, plane, block, strips())
        meant = totals(ranks, [sum(shares.values())])
        if stored_digest(ranks, planes, plane) == meant[0]:
            return meant[0]
    with (
        ranks.together(naming=True),
        opening(planes.target, "write"),
        OpenFile.for_writing_only(planes.path) as file,
    ):
        for box, strip in strips():
            planes.plane(file, plane).write(box.slices, strip)
    return totals(ranks, [sum(shares.values())])[0]


def _write_collectively(
    ranks: Ranks, planes: PlaneFile, plane: int, block: Box, strips: Iterator[tuple[Box, Array]]
) -> None:
    """A rank that meets an error goes on, since the others would wait for it."""
    from tvstokes_mpi.parallel import mpi_file

    if not (planes.dataset and h5py.get_config().mpi):
        shape, itemsize = planes.axes.plane_shape, planes.dtype.itemsize
        mpi_file.write_block(ranks, planes.path, planes.start(plane), shape, itemsize, block, (s for _, s in strips))
        return
    file = h5py.File(planes.path, "r+", driver="mpio", **mpi_file.h5py_keywords(ranks))
    dataset = file[planes.dataset]
    with dataset.collective:
        for box, strip in strips:
            with suppress(OSError):
                dataset[planes.axes.index(plane, *box.slices)] = strip
    with suppress(OSError, RuntimeError):
        file.close()  # collective, so not in a `with`: a rank that fails must not wait for the others


def stored_digest(ranks: Ranks, planes: PlaneFile, plane: int) -> int:
    """Collective: the digest of a plane as it is in the file. Each rank reads one band of it."""
    height, width = planes.axes.plane_shape
    band = split(height, ranks.size)[ranks.rank]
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
