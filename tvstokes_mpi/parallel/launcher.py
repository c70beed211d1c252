"""Finding out how this process was started, and starting MPI only if a launcher was involved."""

import os
import sys
import time
import warnings
from typing import Any

from tvstokes_mpi.errors import InputError

# SLURM_NTASKS is absent on purpose: plain `python` in a batch script sees it too.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "PALS_RANKID", "PMI_ID")

_SPEAKER_SECONDS = 1.5
_REMEDY = "Use the mpiexec of this library; with srun, pass --mpi=pmi2 for MPICH or --mpi=pmix for Open MPI"

NO_LIBRARY = "load your site's MPI module, or install one with: pip install mpich"


def announced_size() -> tuple[str, int] | None:
    """The variable in which the launcher gave the number of processes, and that number."""
    return next(((name, int(os.environ[name])) for name in _SIZES if os.environ.get(name, "").isdigit()), None)


def announced_rank() -> int:
    """Return this process's rank according to the launcher, which is known even where MPI does not work."""
    names = (*_RANKS, "SLURM_PROCID") if "SLURM_STEP_NUM_TASKS" in os.environ else _RANKS
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), 0)


def launched() -> bool:
    """Whether this may be one process of several."""
    size = announced_size()
    if size:
        return size[1] > 1
    return any(name in os.environ for name in _RANKS)


def _load_mpi() -> Any:
    """mpi4py's `MPI` module. This does not start MPI."""
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(f"no MPI library could be loaded ({str(error).splitlines()[0]}); {NO_LIBRARY}") from error
    return MPI


def library() -> str:
    """The MPI library's name and version."""
    first_line = _load_mpi().Get_library_version().strip("\0").splitlines()[0]
    return " ".join(first_line.split(",")[0].replace("Version:", "").split())


def world() -> Any:
    """Collective: start MPI and return the communicator of all launched processes, or None for a process on its own."""
    if not launched():
        return None
    mpi = _load_mpi()
    if not mpi.Is_initialized():
        only_pmix = "PMIX_RANK" in os.environ and "PMI_SIZE" not in os.environ
        if only_pmix and library().startswith("MPICH") and "pmix" not in mpi.Get_library_version().lower():
            # Starting it would end in a crash on every rank.
            raise InputError(f"the launcher speaks PMIx, as Open MPI's does, but {library()} does not. {_REMEDY}")
        if int(os.environ.get("MPI_LOCALNRANKS", 0)) > (os.cpu_count() or 1):
            # With more ranks than cores, MPICH's waiting ranks would keep the working ones off them.
            os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
        with warnings.catch_warnings():  # mpi4py would warn of a foreign launcher on every rank; we say it once
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            mpi.Init_thread(_thread_level(mpi))
    size = announced_size()
    if size and mpi.COMM_WORLD.Get_size() == 1:
        started = f"the launcher started {size[1]} processes ({size[0]})"
        raise InputError(f"{started}, but {library()} sees each as a job of its own. {_REMEDY}")
    return mpi.COMM_WORLD


def _thread_level(mpi: Any) -> int:
    """Only the main thread calls MPI. Asking for more can cost a site's fast network, whose library may lack threads.

    MPICH alone needs the highest level where its ranks are to yield their cores, which below that they never do.
    """
    must_yield = os.environ.get("MPIR_CVAR_ENABLE_HEAVY_YIELD", "0").lower() in ("1", "yes", "true", "on")
    if must_yield and library().startswith("MPICH"):
        return int(mpi.THREAD_MULTIPLE)
    return int(mpi.THREAD_FUNNELED)


def cartesian_grid(comm: Any) -> tuple[int, int] | None:
    """The shape of a 2-D Cartesian communicator, or None for any other."""
    if comm is None or comm.Get_topology() != _load_mpi().CART or comm.Get_dim() != 2:
        return None
    return comm.dims[0], comm.dims[1]


def _working_world() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.Get_size() > 1:
        return mpi.COMM_WORLD
    return None


def speaks() -> bool:
    """Whether this is the one process that prints for the job."""
    comm = _working_world()
    return (comm.Get_rank() if comm else announced_rank()) == 0


def wait_for_speaker() -> None:
    """Launchers end a job when the first process fails, which must not be before the reason is printed.

    Where MPI works, its shutdown waits for every rank. Elsewhere only time can do that.
    """
    if not speaks() and _working_world() is None:
        time.sleep(_SPEAKER_SECONDS)
