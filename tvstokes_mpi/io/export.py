"""From the staged planes to the output's final form, a slab at a time."""

import itertools
import json
import math
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io import npy, pictures, tiff
from tvstokes_mpi.io.blocks import open_own
from tvstokes_mpi.io.formats import opening
from tvstokes_mpi.io.stack import Axes, Stack
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import chop
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.workspace import Array

FORMAT_VERSION = 1

_SLAB_VALUES = 1 << 18
_CHUNK_SIDE = 512
_GZIP_LEVEL = 4
_MOST_COMPRESSORS = 16  # more would only fill rank 0's memory with chunks waiting for the disk
# Instruments use such names too. Programs find theirs on the dataset, and ours on the root.
_YIELDING = {"noise", "gain", "dark_level", "read_noise", "strength", "hot_pixels", "colour", "refine"}
_YIELDING |= {"correlation_y", "correlation_x", "hot_pixels_removed"}

Index = tuple[slice, ...]


class _Staged:
    """A staged dataset, indexed in the output's own axis order."""

    def __init__(self, dataset: h5py.Dataset, axes: Axes | None = None) -> None:
        self.axes = axes or Axes(dataset.shape, dataset.ndim - 2, dataset.ndim - 1)
        self.dtype = dataset.dtype
        self._dataset = dataset

    def __getitem__(self, index: Index) -> Array:
        axes = self.axes
        if axes.is_planar:
            return np.asarray(self._dataset[index])
        order = [*(axis for axis in axes.others if axes.shape[axis] > 1), axes.y, axes.x]
        values = self._dataset[tuple(index[axis] for axis in order)].transpose(np.argsort(order))
        return np.expand_dims(values, [axis for axis in axes.others if axes.shape[axis] == 1])

    def pieces(self, sizes: list[int]) -> Iterator[Index]:
        spans = (chop(range(length), size) for length, size in zip(self.axes.shape, sizes, strict=True))
        return (tuple(slice(span.start, span.stop) for span in piece) for piece in itertools.product(*spans))

    def slabs(self) -> Iterator[Index]:
        """Small pieces that follow each other in C order."""
        shape = self.axes.shape
        return self.pieces([max(_SLAB_VALUES // math.prod(shape[axis + 1 :]), 1) for axis in range(len(shape))])


def convert(
    ranks: Ranks, staged: Path, path: Path, kind: str, stack: Stack, options: Options, report: dict[str, Any]
) -> None:
    """Collective: write the final file. Rank 0 writes; the others help with compression."""
    with open_own(staged, "r") as file:
        arrays = {name: _Staged(file[name], stack.axes if name == "denoised" else None) for name in file}
        if options.compression == "gzip":
            _write_compressed(ranks, path, arrays)
            return
        with ranks.together(), opening(path, "write"):
            if ranks.rank == 0:
                _write_plain(path, kind, arrays, stack, report)


def _write_plain(path: Path, kind: str, arrays: dict[str, _Staged], stack: Stack, report: dict[str, Any]) -> None:
    image = arrays["denoised"]
    slabs = (image[index] for index in image.slabs())
    if kind == "npy":
        npy.write(path, stack.axes.shape, image.dtype, slabs)
    elif kind == "tiff":
        tiff.write(path, stack.axes, image.dtype, slabs, stack.stored, _about(report))
    elif kind == "png":
        pictures.write_png(path, stack.axes, image[(slice(None),) * len(stack.axes.shape)])
    else:
        with open_own(path, "w") as file:
            for name, array in arrays.items():
                dataset = file.create_dataset(name, array.axes.shape, array.dtype, track_order=True)
                for index in array.slabs():
                    dataset[index] = array[index]


def _write_compressed(ranks: Ranks, path: Path, arrays: dict[str, _Staged]) -> None:
    """The ranks take turns to compress chunks, so this needs no parallel HDF5."""
    with ExitStack() as files:
        file = files.enter_context(open_own(path, "w")) if ranks.rank == 0 else None
        for name, array in arrays.items():
            axes = array.axes
            chunks = [min(size, _CHUNK_SIDE) if n in (axes.y, axes.x) else 1 for n, size in enumerate(axes.shape)]
            if file is not None:
                filters = {"compression": "gzip", "compression_opts": _GZIP_LEVEL, "shuffle": True}
                dataset = file.create_dataset(
                    name, axes.shape, array.dtype, chunks=tuple(chunks), track_order=True, **filters
                )
            pieces = array.pieces(chunks)
            while turn := list(itertools.islice(pieces, min(ranks.size, _MOST_COMPRESSORS))):
                packed = _deflate(array[turn[ranks.rank]], chunks) if ranks.rank < len(turn) else b""
                for index, data in zip(turn, ranks.collect_at_root(packed), strict=False):
                    dataset.id.write_direct_chunk([part.start for part in index], data)


def _deflate(values: Array, chunk: list[int]) -> bytes:
    """HDF5's shuffle and deflate filters."""
    whole = np.pad(values, [(0, size - filled) for size, filled in zip(chunk, values.shape, strict=True)])
    return zlib.compress(whole.ravel().view(np.uint8).reshape(-1, values.itemsize).T.tobytes(), _GZIP_LEVEL)


def _about(report: dict[str, Any]) -> dict[str, Any]:
    about = {"format_version": FORMAT_VERSION, **report["parameters"]}
    about |= dict(zip(("correlation_y", "correlation_x"), report["noise"]["correlation"] or (), strict=False))
    if about["hot_pixels"] == "remove":
        about["hot_pixels_removed"] = report["hot_pixels_removed"]
    about |= {f"{name}_version": version for name, version in report["versions"].items()}
    return {name: value for name, value in about.items() if value is not None}


def describe(path: Path, target: Path, stack: Stack, report: dict[str, Any]) -> None:
    """Add to an HDF5 output the input's attributes, the parameters, and what viewers need to find the image."""
    about = _about(report)
    with open_own(path, "r+") as file:
        image = file["denoised"]
        theirs = stack.stored.attributes
        # What an earlier run of ours said of its noise is no longer true.
        kept, stale = (set(), _YIELDING) if "tvstokes_mpi_version" in theirs else (_YIELDING & set(theirs), set())
        for name, (value, dtype) in theirs.items():
            try:
                moved = name in stale or (name in about and name not in kept)
                image.attrs.create(f"input_{name}" if moved else name, value, dtype=dtype)
            except (OSError, TypeError, ValueError) as error:  # no reason to lose the result
                warnings.warn(f"the attribute {name!r} could not be copied: {error}", stacklevel=1)
        image.attrs.update({name: value for name, value in about.items() if name not in kept})
        file.attrs.update(about | {"signal": "denoised"})
        axes = stack.axes
        if axes.count > 1 and "DIMENSION_LABELS" not in image.attrs:
            for axis, dimension in enumerate(image.dims):
                dimension.label = {axes.y: "y", axes.x: "x", axes.channel: "channel"}.get(axis, "slice")
        if stack.stored.alpha == (3,) and axes.channel == len(axes.shape) - 1:
            image.attrs["interpretation"] = "rgba-image"
        if "planes" in report and "plane_parameters" not in file:
            file["plane_parameters"] = json.dumps([plane["parameters"] for plane in report["planes"]])
        if target.suffix.lower().startswith(".n") and "entry" not in file:
            file.attrs["default"] = "entry"
            file.create_group("entry").attrs.update({"NX_class": "NXentry", "default": "data"})
            file.create_group("entry/data").attrs.update({"NX_class": "NXdata", "signal": "denoised"})
            file["entry/data/denoised"] = image
