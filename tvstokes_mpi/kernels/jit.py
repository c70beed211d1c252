"""How kernels are compiled and cached."""

import hashlib
import os
import sys
import warnings
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import numba
from numba import njit
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock

from tvstokes_mpi import workspace

# Kernels allocate nothing, so they can do without Numba's reference counts.
_FLAGS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# Numba watches a kernel's own file, but not the helpers and constants that are compiled into it.
_SOURCES = [*sorted(Path(__file__).parent.rglob("*.py")), Path(workspace.__file__)]
_RELEASE = f"{zlib.crc32(b''.join(file.read_bytes() for file in _SOURCES) + numba.__version__.encode()):08x}"


class _NamedByContent(IndexDataCacheFile):
    """One file for each compilation, named by all that decides it, and written in one step.

    Numba numbers its files and keeps an index. After a failed save, or a race between two jobs, that points at
    another signature's code for good.
    """

    def __init__(self, folder: str, function: str) -> None:
        super().__init__(folder, function, source_stamp=None)
        self._folder, self._function = Path(folder), function

    def _name(self, key: Any) -> str:
        return f"{self._function}.{_RELEASE}.{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.nbc"

    def load(self, key: Any) -> Any:
        return self._load_data(self._name(key))

    def save(self, key: Any, data: Any) -> None:
        for file in self._folder.glob(f"{self._function}.*nb[ci]"):
            if _RELEASE not in file.name:
                file.unlink(missing_ok=True)
        self._save_data(self._name(key), data)


class _ForgivingCache(FunctionCache):
    """Numba's disk cache, for which a missing or damaged file, or a full disk, only costs a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _NamedByContent(self.cache_path, self._impl.filename_base)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # The inherited method first imports Numba's whole library, a third of the command's start-up.
            # Finished kernels call none of it.
            return self._load_overload(sig, target_context)
        except Exception:
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _Compilations(event.Listener):
    """Counts the kernels that are compiled. Their helpers are compiled within them."""

    def __init__(self, call: Callable[[int], None]) -> None:
        self._call = call
        self._finished = 0
        self._depth = 0

    def on_start(self, event: Any) -> None:
        self._call(self._finished)
        self._depth += 1

    def on_end(self, event: Any) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._finished += 1


def on_compilation(call: Callable[[int], None]) -> AbstractContextManager[Any]:
    """Within this, `call` hears how many kernels are done whenever anything is compiled. The cache does not count."""
    return event.install_listener("numba:compile", _Compilations(call))


class _NotCached(BaseException):
    """Ends a call that would compile. Numba would wrap a plain `Exception`."""


def _refuse_to_compile(finished: int) -> None:
    raise _NotCached


def call_if_cached(function: Callable[[], object]) -> bool:
    """Call a function, but break off where it would have to compile. Return whether it came to its end."""
    with suppress(_NotCached), on_compilation(_refuse_to_compile):
        function()
        return True
    return False


def call_compiling_apart(function: Callable[[], None]) -> None:
    """Call a function. If its kernels are not in the cache, a child process calls it first, to put them there.

    The compiler keeps over 100 MiB for good. This way a process has the same memory on its first run as on any other.
    """
    if call_if_cached(function):
        return
    if sys.platform == "linux":
        with suppress(OSError):
            _call_in_child(function)
    function()


def _call_in_child(function: Callable[[], None]) -> None:
    # No other thread may hold the compiler's lock, and the child uses nothing else of theirs.
    with global_compiler_lock, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if child == 0:
        try:
            function()
        finally:
            os._exit(0)  # what has failed here fails again in the parent
    os.waitpid(child, 0)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, and keep the machine code on disk if there is a place to write it."""
    compiled: Any = njit(**_FLAGS)(function)
    with suppress(RuntimeError, OSError):
        compiled._cache = _ForgivingCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it."""
    return njit(forceinline=True, no_cpython_wrapper=True, **_FLAGS)(function)
