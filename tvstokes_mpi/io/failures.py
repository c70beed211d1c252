"""Turning what the system and the libraries raise into one message that names the cause."""

import errno
import importlib
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.system.machine import memory_limits, size_text

_LIMITS = {errno.EMFILE: "the limit on open files (ulimit -n) was reached", errno.ENOMEM: "memory ran out (ulimit -v?)"}
_NO_DAMAGE = (errno.ENOENT, errno.EACCES, errno.EPERM, errno.EISDIR, errno.ENOTDIR, errno.ESTALE, errno.ENFILE)
_UNSUPPORTED = re.compile(
    r"not (yet )?(supported|implemented|available)|unsupported|requires the|exceeds user limit", re.I
)


class Unreadable(InputError):
    """A library has failed on a file, for no reason that we know."""


def require(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """An optional library, or a refusal that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise InputError(f"{purpose} needs {package}; install it with: pip install {package}") from error


@contextmanager
def opening(path: Path, verb: str = "read") -> Iterator[None]:
    """Turn the system's refusal into ours."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot {verb} {path}: {error.strerror or error}") from error


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn a decoder's failure into an `InputError`. Libraries raise all sorts, so by default the file is blamed."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        code = getattr(error, "errno", None)
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if code in _LIMITS or code in _NO_DAMAGE:
            raise InputError(f"cannot read {name}: {_LIMITS.get(code, reason)}") from error
        if isinstance(error, NotImplementedError | ImportError) or _UNSUPPORTED.search(reason):
            raise InputError(f"cannot read {name}, which needs what its library cannot do here: {reason}") from error
        raise Unreadable(f"cannot read {name}, which may be damaged or cut off: {reason}") from error


@contextmanager
def without_warnings() -> Iterator[None]:
    """Silence a library that warns of what we check ourselves."""
    with warnings.catch_warnings(action="ignore"):
        yield


def check_whole(path: Path, size: int, remedy: str = "use HDF5 or TIFF") -> None:
    """Refuse a file that must be in memory whole, in more bytes than there are."""
    if any(size > limit.room for limit in memory_limits()):
        raise InputError(f"{path} takes {size_text(size)} when decoded, more than the memory here; {remedy}")
