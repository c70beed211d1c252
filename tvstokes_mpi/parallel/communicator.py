"""From a user's communicator to `Ranks`, without starting MPI for one process."""

from typing import Any, TypeAlias

from tvstokes_mpi.parallel.ranks import Ranks

Communicator: TypeAlias = Any  # mpi4py's `MPI.Comm`, which to import would start MPI


def ranks_of(comm: Communicator | None) -> Ranks:
    """The ranks of an mpi4py communicator. None means this process alone."""
    if comm is None or comm.Get_size() == 1:
        return Ranks()
    from tvstokes_mpi.parallel.mpi import MpiRanks

    return MpiRanks(comm)
