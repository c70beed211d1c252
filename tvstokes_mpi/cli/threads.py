"""How many threads the command uses. Left alone, every rank's libraries would start one for each core of the node."""

import os

from tvstokes_mpi.machine import usable_cores
from tvstokes_mpi.parallel import launcher

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def default_workers() -> int:
    """OpenMP's variable may be a list, whose first number is for the outermost level."""
    given = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(given) if given.isdecimal() and int(given) else 1 if launcher.launched() else usable_cores()


def limit_threads() -> None:
    """Keep the libraries from starting threads that no run would use. Call this before importing NumPy."""
    for name in THREAD_VARIABLES[1:]:
        os.environ.setdefault(name, "1")
