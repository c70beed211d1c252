"""Parallel writes to HDF5. One rank lays out a file of contiguous datasets; then each writes only its block."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io.stack import Axes
from tvstokes_mpi.parallel.geometry import Box, split
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Reader
from tvstokes_mpi.workspace import claim_disk

STRIP_PIXELS = 1 << 17  # per transfer, which keeps each far below the 2 GiB at which MPI-IO and HDF5 fail


@dataclass(frozen=True)
class Region:
    """Where a contiguous dataset of planes lies in a file."""

    path: Path
    name: str
    axes: Axes
    dtype: np.dtype[Any]
    offset: int


def open_own(path: Path, mode: str) -> h5py.File:
    """A file that only this run knows of, so it needs none of the locks that fail on NFS and Lustre."""
    return h5py.File(path, mode, locking=False)


def lay_out_file(path: Path, datasets: dict[str, tuple[Axes, np.dtype[Any]]]) -> dict[str, Region]:
    """Create a file with real disk space for these datasets, and no values yet."""
    regions = {}
    with open_own(path, "w") as file:
        for name, (axes, dtype) in datasets.items():
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            # Tracking the order selects the attribute storage that has no 64 KiB limit.
            dataset = file.create_dataset(name, axes.shape, dtype, dcpl=settings, fill_time="never", track_order=True)
            regions[name] = Region(path, name, axes, dtype, dataset.id.get_offset())
    with path.open("r+b") as raw:
        claim_disk(raw.fileno(), path.stat().st_size)
    return regions


def write_block(ranks: Ranks, region: Region, plane: int, block: Box, read: Reader) -> None:
    """Collective: write this rank's block of a plane. Every rank makes the same calls, and none of them is empty."""
    height, width = block.shape
    wanted, negated_fewest_rows = ranks.max(np.array([math.ceil(height * width / STRIP_PIXELS), -height]))
    spans = split(height, int(min(wanted, -negated_fewest_rows)))
    boxes = [Box(block.rows[span.start : span.stop], block.columns) for span in spans]
    strips = (np.ascontiguousarray(read(box), region.dtype) for box in boxes)
    shape, itemsize = region.axes.plane_shape, region.dtype.itemsize
    start = region.offset + plane * math.prod(shape) * itemsize

    if ranks.size == 1 or ":" in str(region.path):  # MPI-IO takes what precedes a colon for a file system's name
        with region.path.open("r+b") as raw:
            for box, strip in zip(boxes, strips, strict=True):
                for row, values in zip(box.rows, [strip] if width == shape[1] else strip, strict=False):
                    raw.seek(start + (row * shape[1] + box.columns.start) * itemsize)
                    raw.write(values.data)
        return

    from tvstokes_mpi.parallel import mpi_file

    if h5py.get_config().mpi:
        file = h5py.File(region.path, "r+", driver="mpio", **mpi_file.h5py_keywords(ranks))
        dataset = file[region.name]
        with dataset.collective:
            for box, strip in zip(boxes, strips, strict=True):
                dataset[region.axes.index(plane, *box.slices)] = strip
        file.close()  # collective, so not in a `with`: a rank that fails must not wait for the others
    else:
        mpi_file.write_block(ranks, region.path, start, shape, itemsize, block, strips)
