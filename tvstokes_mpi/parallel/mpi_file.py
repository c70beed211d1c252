"""Writing a file through MPI-IO. Importing this module starts MPI."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from tvstokes_mpi.parallel.bands import Run
from tvstokes_mpi.parallel.mpi import MpiRanks
from tvstokes_mpi.parallel.ranks import Ranks


def communicator(ranks: Ranks) -> Any:
    """Return the communicator of several ranks, which h5py's `mpio` driver needs."""
    assert isinstance(ranks, MpiRanks)
    return ranks.comm


def write_runs(ranks: Ranks, path: Path, offset: int, runs: Iterable[Run]) -> None:
    """Collective: write this rank's runs of the plane that begins at byte `offset`.

    The writes are independent. A collective one would take a round of exchange for every buffer's length between the
    first rank's run and the last's. A write that fails is passed over, as some libraries do by themselves, so the
    caller must read the runs back.
    """
    file = MPI.File.Open(communicator(ranks), path, MPI.MODE_WRONLY)
    for run in runs:
        with suppress(MPI.Exception):
            file.Write_at(offset + run.start * run.values.itemsize, run.values.view("u1"))
    with suppress(MPI.Exception):
        file.Close()
