"""BLAS works in one thread during a run. Its own threads would take cores unasked, and change how sums are rounded."""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np  # noqa: F401 (loads the library)
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
R = TypeVar("R")


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, count: int) -> None:
    """Set a library's thread count. From threadpoolctl 3.8 on, OpenBLAS obeys only the thread that set it first."""
    free = getattr(library, "clear_controlling_thread", lambda force: None)
    free(force=True)
    library.set_num_threads(count)
    free(force=True)


def _is_for_each_thread(library: Any) -> bool:
    """Whether a limit binds only the thread that sets it, and not the process."""
    if library.internal_api == "openblas":
        return bool(library.threading_layer == "openmp")
    return "MKL_Set_Num_Threads_Local" in library.check_symbols


class _Limits:
    """A limit holds from the start of the first run that it binds to the end of the last.

    Ctrl-C can cut either method short at any point, so `release` puts right whatever state it finds.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs: set[object] = set()
        self._users_counts: dict[tuple[Any, int | None], int] = {}  # by library, and by thread where that matters

    def hold(self, run: object) -> None:
        with self._lock:
            self._runs.add(run)
            for library in _libraries():
                thread = threading.get_ident() if _is_for_each_thread(library) else None
                self._users_counts.setdefault((library, thread), library.num_threads)
                _set_threads(library, 1)

    def release(self, run: object) -> None:
        with self._lock:
            self._runs.discard(run)
            for (library, thread), count in list(self._users_counts.items()):
                is_unused = not self._runs if thread is None else thread == threading.get_ident()
                if is_unused:
                    _set_threads(library, count)
                    del self._users_counts[library, thread]


_LIMITS = _Limits()


def with_one_blas_thread(function: Callable[P, R]) -> Callable[P, R]:
    """Hold BLAS to one thread while the function runs, and then give the user's setting back."""

    @wraps(function)
    def limited(*arguments: P.args, **keywords: P.kwargs) -> R:
        run = object()
        try:
            _LIMITS.hold(run)
            return function(*arguments, **keywords)
        finally:
            try:
                _LIMITS.release(run)
            except KeyboardInterrupt:
                _LIMITS.release(run)
                raise

    return limited
