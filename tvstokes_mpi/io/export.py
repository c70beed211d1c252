"""From the staged planes to the output's final form, a slab at a time."""

import itertools
import json
import math
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io import npy, pictures, tiff
from tvstokes_mpi.io.blocks import lay_out
from tvstokes_mpi.io.draft import Draft
from tvstokes_mpi.io.formats import output_format
from tvstokes_mpi.io.packing import Packer, one_after_another
from tvstokes_mpi.io.stack import Axes, Stack, planar
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import chop
from tvstokes_mpi.workspace import Array

FORMAT_VERSION = 1

_SLAB_VALUES = 1 << 16
_CHUNK_SIDE = 512
_GZIP_LEVEL = 4
# Instruments use such names too. Programs find theirs on the dataset, and ours on the root.
_YIELDING = {"noise", "gain", "dark_level", "read_noise", "strength", "hot_pixels", "colour", "refine"}
_YIELDING |= {"correlation_y", "correlation_x", "hot_pixels_removed"}

Index = tuple[slice, ...]


class _Staged:
    """A staged dataset, indexed in the output's own axis order."""

    def __init__(self, dataset: npy.RawArray, axes: Axes | None = None) -> None:
        self.axes = axes or planar(dataset.shape[:-2], *dataset.shape[-2:])
        self.dtype = dataset.dtype
        self._dataset = dataset

    def __getitem__(self, index: Index) -> Array:
        axes = self.axes
        if axes.is_planar:
            return np.asarray(self._dataset[index])
        order = [*(axis for axis in axes.others if axes.shape[axis] > 1), axes.y, axes.x]
        values = self._dataset[tuple(index[axis] for axis in order)].transpose(np.argsort(order))
        return np.expand_dims(values, [axis for axis in axes.others if axes.shape[axis] == 1])

    def raw(self, index: Index) -> bytes:
        return self[index].tobytes()

    def pieces(self, sizes: list[int]) -> Iterator[Index]:
        spans = (chop(range(length), size) for length, size in zip(self.axes.shape, sizes, strict=True))
        return (tuple(slice(span.start, span.stop) for span in piece) for piece in itertools.product(*spans))

    def slabs(self) -> Iterator[Index]:
        """Small pieces that follow each other in C order."""
        shape = self.axes.shape
        return self.pieces([max(_SLAB_VALUES // math.prod(shape[axis + 1 :]), 1) for axis in range(len(shape))])


def convert(
    packer: Packer,
    staged: dict[str, npy.RawArray],
    target: Path,
    stack: Stack,
    options: Options,
    report: dict[str, Any],
) -> None:
    """Collective: write the final file."""
    arrays = {name: _Staged(array, stack.axes if name == "denoised" else None) for name, array in staged.items()}
    kind, image, axes = output_format(target), arrays["denoised"], stack.axes
    if kind == "png":
        packer.close(lambda: Draft(pictures.encode_png(axes, image[(slice(None),) * len(axes.shape)])))
        return

    def amend(file: h5py.File) -> None:
        describe(file, target, stack, report)

    if options.compression == "gzip":
        _write_compressed(packer, arrays, amend)
        return
    draft, offsets = Draft(), dict.fromkeys(arrays, 0)
    if packer.ranks.rank == 0 and kind == "hdf5":
        draft, offsets = lay_out({name: (array.axes, array.dtype) for name, array in arrays.items()}, amend)
    elif packer.ranks.rank == 0 and kind == "npy":
        offsets["denoised"] = npy.lay_out(draft, axes.shape, image.dtype)
    elif packer.ranks.rank == 0:
        offsets["denoised"] = tiff.lay_out(draft, target, axes, image.dtype, stack.stored, _about(report))
    for name, array in arrays.items():
        packer.pack(array.slabs(), array.raw, one_after_another(offsets[name]))
    packer.close(lambda: draft)


def _write_compressed(packer: Packer, arrays: dict[str, _Staged], amend: Callable[[h5py.File], None]) -> None:
    """HDF5 is told only each chunk's size, and says where it goes. So this needs no parallel HDF5."""
    draft = Draft()
    with h5py.File(draft, "w") as file:
        for name, array in arrays.items():
            _pack_chunks(packer, draft, file, name, array)
        if packer.ranks.rank == 0:
            amend(file)
    packer.close(lambda: draft)


def _pack_chunks(packer: Packer, draft: Draft, file: h5py.File, name: str, array: _Staged) -> None:
    axes = array.axes
    chunks = [min(size, _CHUNK_SIDE) if n in (axes.y, axes.x) else 1 for n, size in enumerate(axes.shape)]
    filters = {"compression": "gzip", "compression_opts": _GZIP_LEVEL, "shuffle": True}
    dataset = file.create_dataset(name, axes.shape, array.dtype, chunks=tuple(chunks), track_order=True, **filters)

    def place(index: Index, size: int) -> int:
        dataset.id.write_direct_chunk([part.start for part in index], draft.blank(size))
        return draft.gap

    packer.pack(array.pieces(chunks), lambda index: _deflate(array[index], chunks), place)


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


def describe(file: h5py.File, target: Path, stack: Stack, report: dict[str, Any]) -> None:
    """Add to an HDF5 output the input's attributes, the parameters, and what viewers need to find the image."""
    about = _about(report)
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
