"""How many threads the command uses. Left alone, every rank's libraries would start one for each core of the node."""

import os

from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.system.fft import FFT_THREADS
from tvstokes_mpi.system.machine import usable_cores

_LIBRARY_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", FFT_THREADS)


def threads_asked_for() -> int | None:
    """The number in OMP_NUM_THREADS. That may be a list, whose first number is for the outermost level."""
    first = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if first.isdecimal() and int(first) > 0:
        return int(first)
    return None


def default_workers() -> int:
    """The threads of each rank, where --workers is not given."""
    if asked_for := threads_asked_for():
        return asked_for
    if launcher.launched():
        return 1
    return usable_cores()


def limit_threads() -> None:
    """Keep the libraries from starting threads, which no run would use. Call this before importing NumPy."""
    for name in _LIBRARY_THREADS:
        os.environ[name] = "1"
