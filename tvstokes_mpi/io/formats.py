"""Which module reads or writes which file, and the optional libraries behind them."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tvstokes_mpi.errors import InputError

ENDINGS = {
    "hdf5": (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nx", ".nx5", ".nexus"),
    "tiff": (".tif", ".tiff", ".btf"),
    "npy": (".npy",),
    "png": (".png",),
    "jpeg": (".jpg", ".jpeg"),
}
_SIGNATURES = {
    "hdf5": (b"\x89HDF",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy": (b"\x93NUMPY",),
    "png": (b"\x89PNG",),
    "jpeg": (b"\xff\xd8\xff",),
}


def require(module: str, purpose: str, package: str | None = None) -> Any:
    """An optional library, or a refusal that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise InputError(f"{purpose} needs {package}; install it with: pip install {package}") from error


def _by_ending(path: Path) -> str | None:
    return next((name for name, endings in ENDINGS.items() if path.suffix.lower() in endings), None)


def input_format(path: Path) -> str:
    """Judged by the first bytes, or else by the ending: HDF5 may start with a block of the user's."""
    with opening(path), path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise InputError(f"cannot read {path}: the file is empty")
    found = next((name for name, signatures in _SIGNATURES.items() if start.startswith(signatures)), _by_ending(path))
    if found is None:
        raise InputError(f"{path} is not an HDF5, TIFF, PNG, JPEG or .npy file")
    return found


def output_format(path: Path) -> str:
    """Judged by the ending."""
    found = _by_ending(path)
    if found is None or found == "jpeg":
        raise InputError(f"cannot write {path}: the name must end in .h5, .nxs, .tif, .png or .npy")
    return found


@contextmanager
def opening(path: Path, verb: str = "read") -> Iterator[None]:
    """Turn the system's refusal into ours."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot {verb} {path}: {error.strerror or error}") from error
