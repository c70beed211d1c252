import pytest
from mpi4py import MPI


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm, tmp_path):
    """One folder for all ranks."""
    yield comm.bcast(tmp_path)
    comm.Barrier()


@pytest.fixture
def once(comm):
    """Call a function on rank 0, when all have come this far, and give all its result."""

    def call(function, *arguments, **keywords):
        comm.Barrier()
        return comm.bcast(function(*arguments, **keywords) if comm.rank == 0 else None)

    return call


@pytest.fixture
def grids(comm):
    return [(rows, comm.size // rows) for rows in range(1, comm.size + 1) if comm.size % rows == 0]
