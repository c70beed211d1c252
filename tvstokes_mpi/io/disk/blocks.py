"""Planes that lie uncompressed in a file. Each rank writes only its block, and all read back what is there."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io.disk import files
from tvstokes_mpi.io.disk.digest import digest, totals
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.raw import RawArray
from tvstokes_mpi.parallel.geometry import Box, chop, split
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Reader
from tvstokes_mpi.workspace import Array

STRIP_PIXELS = 1 << 17  # per transfer, which keeps each far below the 2 GiB at which MPI-IO and HDF5 fail

Datasets = dict[str, tuple[Axes, np.dtype[Any]]]


@dataclass(frozen=True)
class Region:
    """Where planes lie one after another in a hidden file, or in the files of a folder that have these `names`.

    Messages name the `target` that this will become. `dataset` is empty unless it is an HDF5 file.
    """

    path: Path
    target: Path
    dataset: str
    axes: Axes
    dtype: np.dtype[Any]
    offset: int
    names: tuple[str, ...] = ()

    @property
    def _per_file(self) -> int:
        return self.axes.count // (len(self.names) or 1)

    def file(self, plane: int) -> Path:
        return self.path / self.names[plane // self._per_file] if self.names else self.path

    @property
    def span(self) -> range:
        """The bytes that the planes take in each file."""
        return range(self.offset, self.offset + self._per_file * math.prod(self.axes.plane_shape) * self.dtype.itemsize)

    def start(self, plane: int, row: int = 0, column: int = 0) -> int:
        """The offset of a pixel in its file."""
        height, width = self.axes.plane_shape
        return self.offset + ((plane % self._per_file * height + row) * width + column) * self.dtype.itemsize

    def read(self, plane: int, box: Box) -> Array:
        """A box of a plane."""
        shape, start = (len(box.rows), self.axes.plane_shape[1]), self.start(plane, box.rows.start)
        if shape != box.shape:
            return RawArray(self.file(plane), start, shape, self.dtype)[:, box.slices[1]]
        with files.reading_back(self.file(plane)) as get:
            return np.frombuffer(get(start, math.prod(shape) * self.dtype.itemsize), self.dtype).reshape(shape)


def lay_out(datasets: Datasets, amend: Callable[[h5py.File], None] | None = None) -> tuple[Draft, dict[str, int]]:
    """An HDF5 file with these datasets, and their offsets, which do not depend on what `amend` then adds."""
    draft, offsets = Draft(), {}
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


def write_block(ranks: Ranks, region: Region, plane: int, block: Box, read: Reader, shared: bool) -> int:
    """Collective: write this rank's block of a plane, and return the plane's digest.

    `shared` says that other ranks write the file too.

    Several ranks write through MPI-IO, which gathers short rows into long writes. It may lose a write without a word,
    so the plane is read back while it is still in memory. If it is not there, plain writes mend that or say why not.
    """
    height, width = block.shape
    # MPI-IO takes what precedes a colon for a file system's name, and MPICH's aborts where it cannot lock.
    path = region.file(plane)
    unfit = ranks.size == 1 or ":" in str(path) or not files.has_locks(path)
    wanted, negated_rows, plainly = ranks.max(np.array([math.ceil(height * width / STRIP_PIXELS), -height, unfit]))
    # Every rank makes the same calls, and none of them is empty.
    spans = split(height, int(min(wanted, -negated_rows)))
    boxes, shares = [Box(block.rows[span.start : span.stop], block.columns) for span in spans], {}

    def strips() -> Iterator[tuple[Box, Array]]:
        for box in boxes:
            strip = np.ascontiguousarray(read(box), region.dtype)
            shares[box] = digest(strip, box)
            yield box, strip

    if not plainly:
        _write_collectively(ranks, region, plane, block, strips())
        meant = totals(ranks, [sum(shares.values())])
        if stored_digests(ranks, region, [plane]) == meant:
            return meant[0]
    with ranks.together(naming=True), opening(region.target, "write"), files.writing(path, shared) as put:
        for box, strip in strips():
            for row, values in zip(box.rows, [strip] if width == region.axes.plane_shape[1] else strip, strict=False):
                put(region.start(plane, row, box.columns.start), values.view(np.uint8))
    return totals(ranks, [sum(shares.values())])[0]


def _write_collectively(
    ranks: Ranks, region: Region, plane: int, block: Box, strips: Iterator[tuple[Box, Array]]
) -> None:
    """A rank that meets an error goes on, since the others would wait for it."""
    from tvstokes_mpi.parallel import mpi_file

    if not (region.dataset and h5py.get_config().mpi):
        shape, itemsize = region.axes.plane_shape, region.dtype.itemsize
        mpi_file.write_block(
            ranks, region.file(plane), region.start(plane), shape, itemsize, block, (s for _, s in strips)
        )
        return
    file = h5py.File(region.path, "r+", driver="mpio", **mpi_file.h5py_keywords(ranks))
    dataset = file[region.dataset]
    with dataset.collective:
        for box, strip in strips:
            with suppress(OSError):
                dataset[region.axes.index(plane, *box.slices)] = strip
    with suppress(OSError, RuntimeError):
        file.close()  # collective, so not in a `with`: a rank that fails must not wait for the others


def stored_digests(
    ranks: Ranks, region: Region, planes: Sequence[int], check_for_signal: Callable[[], None] = lambda: None
) -> list[int]:
    """Collective: the digests of these planes as they are in the file. Each rank reads one stretch of them."""
    height, width = region.axes.plane_shape
    mine = split(len(planes) * height, ranks.size)[ranks.rank]
    at_once = max(STRIP_PIXELS // width, 1)
    shares = [0] * len(planes)
    with ranks.together(naming=True), opening(region.target, "read back"):
        for stretch in chop(mine, height) if mine else ():
            n, first = divmod(stretch.start, height)
            rows = range(first, first + len(stretch))
            for top in range(0, len(rows), at_once):
                check_for_signal()
                box = Box(rows[top : top + at_once], range(width))
                shares[n] += digest(region.read(planes[n], box), box)
    return totals(ranks, shares)


def flush_all(ranks: Ranks, paths: Iterable[Path], target: Path) -> None:
    """Collective: put every rank's writes on the disk, and have what is read next come from there."""
    with ranks.together(naming=True), opening(target, "write"):
        for path in paths:
            files.flush(path, forget=True)
