"""Collective file access through MPI-IO. Importing this module starts MPI."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.mpi import MpiRanks
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.workspace import Array, Shape


@cache
def _hints() -> MPI.Info:
    """Small buffers, lest the ranks that gather the others' writes (rank 0 among them) be the heaviest."""
    info = MPI.Info.Create()
    info.Set("cb_buffer_size", str(1 << 20))
    info.Set("romio_ds_write", "disable")  # it rewrites the gaps between a rank's rows, trusting locks to span nodes
    return info


def h5py_keywords(ranks: Ranks) -> dict[str, Any]:
    """What h5py's `mpio` driver needs."""
    assert isinstance(ranks, MpiRanks)
    return {"comm": ranks.comm, "info": _hints()}


def write_block(
    ranks: Ranks, path: Path, offset: int, shape: Shape, itemsize: int, block: Box, strips: Iterable[Array]
) -> None:
    """Collective: write this rank's block of the plane stored at byte `offset`, in as many strips as the others do.

    A write that fails is passed over, as some libraries do by themselves. The caller must read the plane back.
    """
    assert isinstance(ranks, MpiRanks)
    pixel = MPI.BYTE.Create_contiguous(itemsize).Commit()
    view = pixel.Create_subarray(shape, block.shape, (block.rows.start, block.columns.start)).Commit()
    file = MPI.File.Open(ranks.comm, path, MPI.MODE_WRONLY, _hints())
    file.Set_view(offset, pixel, view, info=_hints())
    for strip in strips:
        with suppress(MPI.Exception):
            file.Write_all([strip.reshape(-1).view("u1"), strip.size, pixel])
    with suppress(MPI.Exception):
        file.Close()
    view.Free()
    pixel.Free()
