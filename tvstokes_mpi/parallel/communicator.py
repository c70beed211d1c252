"""From a user's communicator to `Ranks`, without starting MPI for one process."""

from typing import Any

from tvstokes_mpi.parallel.ranks import Ranks


def ranks_of(comm: Any) -> Ranks:
    """The ranks of an mpi4py communicator. None means this process alone."""
    if comm is None or comm.Get_size() == 1:
        return Ranks()
    from tvstokes_mpi.parallel.mpi import MpiRanks

    return MpiRanks(comm)
