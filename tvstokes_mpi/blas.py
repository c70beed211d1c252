"""BLAS works in one thread during a run. Its own threads would take cores unasked, and change how sums are rounded."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np  # noqa: F401 (loads the library)
from threadpoolctl import ThreadpoolController

_holder = threading.Lock()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's. Of runs that overlap only the first makes it, and so undoes it."""
    with ExitStack() as held:
        if _holder.acquire(blocking=False):
            held.callback(_holder.release)
            held.enter_context(_libraries().limit(limits=1))
        yield
