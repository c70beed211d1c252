"""One thread a rank. Left alone, every rank's libraries would start a thread for each core of the node."""

import os

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def limit_threads() -> None:
    """Set the thread counts that the user has not. Libraries read them once, so call this before importing NumPy."""
    default = os.environ.get("OMP_NUM_THREADS", "1")
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, default)
