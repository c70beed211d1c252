"""A noisy 16-bit volume, in the layouts in which large images are stored."""

import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import tifffile
import zarr

from toolkit import instruments

_SLAB = 64  # planes that are made at a time
SIGMA = 200


@dataclass(frozen=True)
class Layout:
    """`ending` is that of the input's name and of the output's."""

    ending: str
    chunks: tuple[int, int, int] | None = None
    is_compressed: bool = True

    @property
    def options(self) -> dict[str, str]:
        """For an output like the input. HDF5 alone does not follow it."""
        if self.ending != ".h5":
            return {}
        return {"output_dtype": "uint16", "compression": "gzip" if self.is_compressed else "none"}

    @property
    def words(self) -> list[str]:
        return [word for name, value in self.options.items() for word in (f"--{name.replace('_', '-')}", value)]


LAYOUTS = {
    "deflated TIFF": Layout(".tif"),
    "Zarr in cubes of 64": Layout(".zarr", (64, 64, 64)),
    "gzip HDF5, 32 deep": Layout(".h5", (32, 128, 128)),
    "deflated slices": Layout(""),
    "plain TIFF": Layout(".tif", is_compressed=False),
    "plain Zarr": Layout(".zarr", (64, 64, 64), is_compressed=False),
    "plain HDF5, 32 deep": Layout(".h5", (32, 128, 128), is_compressed=False),
    "plain slices": Layout("", is_compressed=False),
}


@cache
def _specimen() -> np.ndarray:
    mirrored = np.pad(instruments.volume("tissue", (96, 96, 96), 1000), [(0, 96)] * 3, "symmetric")
    return (1000 + 3000 * mirrored).astype("f4")


def truth(shape: tuple[int, ...], planes: range) -> np.ndarray:
    specimen = _specimen()
    return specimen[np.ix_(*(np.array(span) % len(specimen) for span in (planes, range(shape[1]), range(shape[2]))))]


def slabs(shape: tuple[int, ...]) -> Iterator[tuple[int, np.ndarray]]:
    """The volume in parts, each with the number of its first plane."""
    random = np.random.default_rng(0)
    for first in range(0, shape[0], _SLAB):
        clean = truth(shape, range(first, min(first + _SLAB, shape[0])))
        yield first, (clean + SIGMA * random.standard_normal(clean.shape, "f4")).clip(0).astype("u2")


def store(folder: Path, layout: Layout, shape: tuple[int, ...]) -> Path:
    """Returns its name."""
    path = folder / f"in{layout.ending}"
    remove(path)
    planes = (plane for _, slab in slabs(shape) for plane in slab)
    compression = "zlib" if layout.is_compressed else None
    chunks = layout.chunks and tuple(map(min, layout.chunks, shape))
    if layout.ending == ".tif":
        tifffile.imwrite(path, planes, shape=shape, dtype="u2", photometric="minisblack", compression=compression)
    elif layout.ending == ".zarr":
        compressors = "auto" if layout.is_compressed else None
        _fill(zarr.create_array(path, shape=shape, dtype="u2", chunks=chunks, compressors=compressors))
    elif layout.ending == ".h5":
        with h5py.File(path, "w") as file:
            _fill(file.create_dataset("image", shape, "u2", chunks=chunks, compression=compression and "gzip"))
    else:
        path.mkdir()
        for number, plane in enumerate(planes):
            tifffile.imwrite(path / f"{number:05}.tif", plane, compression=compression)
    return path


def _fill(array: h5py.Dataset | zarr.Array) -> None:
    for first, slab in slabs(array.shape):
        array[first : first + len(slab)] = slab


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def disk_bytes(path: Path) -> int:
    """Of a file, or of all in a folder. They may come and go meanwhile."""
    total = 0
    for name in [path, *(Path(parent, name) for parent, _, names in os.walk(path) for name in names)]:
        with suppress(OSError):
            total += name.stat().st_blocks * 512
    return total


@contextmanager
def peak_disk(folder: Path, every: float = 0.03) -> Iterator[list[int]]:
    """Gives a list that then has the bytes in a folder, as they were `every` so many seconds."""
    seen = [0]
    is_over = threading.Event()

    def watch() -> None:
        while not is_over.wait(every):
            seen.append(disk_bytes(folder))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield seen
    finally:
        is_over.set()
        watcher.join()
        seen.append(disk_bytes(folder))
