"""Finding the image in a TIFF, and the cheapest way to read parts of it."""

import logging
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.files import OpenFile
from tvstokes_mpi.io.disk.raw import RawArray
from tvstokes_mpi.io.failures import check_whole, require
from tvstokes_mpi.io.formats.selection import is_accessory, is_smaller_copy, listing
from tvstokes_mpi.io.formats.tiff import meaning, ome
from tvstokes_mpi.io.formats.tiff.segments import SegmentedArray
from tvstokes_mpi.io.image.arrays import Computed
from tvstokes_mpi.io.image.description import Axis
from tvstokes_mpi.io.image.markers import Markers
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.workspace import Array

_PLAIN_CODECS = (1, 8, 32946, 32773)  # none, deflate twice, PackBits: tifffile decodes these by itself


class _Logged(ValueError):
    """An error that tifffile only logged."""


@contextmanager
def _logged_errors_raised() -> Iterator[None]:
    """tifffile logs a broken chain of pages and carries on with those it has."""
    records: list[logging.LogRecord] = []
    logger = logging.getLogger("tifffile")

    def withhold(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    logger.addFilter(withhold)
    try:
        yield
    finally:
        logger.removeFilter(withhold)
    for record in records:
        if record.levelno >= logging.ERROR:
            raise _Logged(record.getMessage())


def _open_file(path: Path, files: ExitStack, **flags: Any) -> Any:
    tifffile = require("tifffile", f"reading {path}")
    try:
        with _logged_errors_raised():
            file = files.enter_context(tifffile.TiffFile(path, **flags))
            if "omexml" not in flags and (xml := ome.from_companion(file, path)):
                return _open_file(path, files, omexml=xml)
            ome.check_files(file, path)
            file.series  # noqa: B018 (reads the pages)
    except _Logged as error:
        if "shaped series" not in str(error) or "is_shaped" in flags:
            raise
        return _open_file(path, files, is_shaped=False)  # another program has added pages
    return file


def _plane(series: Any) -> tuple[int, int]:
    return series.keyframe.imagelength, series.keyframe.imagewidth


def _choose(file: Any, path: Path, number: int | None) -> list[int]:
    """The numbers of the series that make up the image: one, or single pages that are alike."""
    every = file.series
    entries = [f"{n}: {f'{each.name} ' * bool(each.name)}{each.shape} {each.dtype}" for n, each in enumerate(every)]
    if number is not None:
        if number >= len(every):
            raise InputError(f"{path} has no series {number}{listing(entries, len(entries))}")
        return [number]
    largest = max(map(_plane, every), key=math.prod)
    main = [n for n, each in enumerate(every) if not (each.keyframe.is_reduced or each.keyframe.is_mask)]
    main = [n for n in main if not is_accessory(every[n].name) or _plane(every[n]) == largest] or main or [0]
    pages = max(len(each) for each in every if _plane(each) == largest)
    main = [n for n in main if len(every[n]) > pages or not is_smaller_copy(_plane(every[n]), largest)] or main
    if len(main) > 1 and {(every[n].shape, every[n].dtype, len(every[n])) for n in main} != {
        (every[main[0]].shape, every[main[0]].dtype, 1)
    }:
        raise InputError(f"{path} has several images, so choose one with --series N{listing(entries, len(entries))}")
    return main


def _array(series: Any, path: Path, file: Any, files: ExitStack) -> Stored:
    page, stored = series.keyframe, Stored(SegmentedArray(series), str(path))
    if page.compression not in _PLAIN_CODECS or page.predictor > 2 or page.bitspersample not in (1, 8, 16, 32, 64):
        require("imagecodecs", f"the compression of {path}")
    if not series.is_multifile and series.dataoffset is not None and series.dtype != bool:
        raw = files.enter_context(OpenFile(os.dup(file.filehandle.fileno())))
        dtype = series.dtype.newbyteorder(file.byteorder)
        stored.array = RawArray(raw, series.dataoffset, series.shape, dtype).checked()
        stored.order = "C"
    elif stored.array.fits:
        stored.chunks, stored.is_encoded = stored.array.chunks, True
    else:
        check_whole(path, series.nbytes)
        stored.array, stored.resident = series.asarray(), series.nbytes
    return stored


def open_image(path: Path, number: int | None, files: ExitStack) -> Stored:
    """The series of that number, or else the main one."""
    file = _open_file(path, files)
    chosen = _choose(file, path, number)
    series = file.series[chosen[0]]
    if len(chosen) > 1:
        series = type(series)([file.series[n][0] for n in chosen], (len(chosen), *series.shape), axes="I" + series.axes)
    if file.is_ome and (absent := sum(page is None for page in series)):
        raise InputError(f"{path} lacks {absent} of the {len(series)} planes that its OME metadata lists")
    if series.keyframe.dtype is None:
        raise InputError(f"{path} has samples of {series.keyframe.bitspersample} bits, which tifffile does not read")
    stored = _array(series, path, file, files)
    stored.name = f"series {chosen[0]} of {path}" if len(chosen) == 1 < len(file.series) else str(path)
    stored.files = list({Path(page.parent.filehandle.path) for page in series}) if series.is_multifile else []
    about = stored.description = meaning.describe(file, series, chosen, path)
    if isinstance(stored.array, SegmentedArray) and about.markers.values:
        stored.array.fill = about.markers.values[0]  # as GDAL reads it

    masks = [
        each for each in file.series if each.keyframe.is_mask and each.shape == _plane(series) and each is not series
    ]
    if masks:
        stored.mask, about.native.has_mask = _array(masks[0], path, file, files).array, True
    if series.keyframe.photometric == meaning.PALETTE and not file.is_imagej:  # ImageJ's only colour the display
        _apply_palette(stored, series.keyframe.colormap.T)
    elif series.keyframe.photometric == meaning.CIELAB:
        stored.array = _with_lab_signs_flipped(stored.array, about.roles.find("S"))
    elif about.native.is_geo and about.alpha and len(series.shape) == 3 and not masks:
        image, order = stored.array, [{"Y": 0, "X": 1}.get(role, 2) for role in about.roles]
        stored.mask = Computed(
            _plane(series), image.dtype, lambda at: image[tuple((*at, about.alpha[0])[n] for n in order)]
        )
    others = len(file.series) - len(chosen) - len(masks)
    about.extras += ["the mask"] * about.native.has_mask
    about.dropped += ["the lower pyramid levels"] * series.is_pyramidal + ["the file's other images"] * (others > 0)
    return stored


def _with_lab_signs_flipped(array: Any, samples: int) -> Computed:
    """CIELab's a and b are signed, whatever the type says. This moves their zero to the type's middle."""
    shape, dtype = array.shape, np.dtype(array.dtype).newbyteorder("=")
    if samples < 0:
        return Computed(shape, dtype, array.__getitem__)
    flips = np.zeros([size if axis == samples else 1 for axis, size in enumerate(shape)], dtype)
    flips.flat[1:3] = 1 << (8 * dtype.itemsize - 1)
    return Computed(shape, dtype, lambda index: array[index] ^ np.broadcast_to(flips, shape)[index])


def _apply_palette(stored: Stored, table: Array) -> None:
    """Make it the colours of its pixels, or their grey levels if they use no other colours. Alpha comes after those."""
    table = (table >> 8).astype(np.uint8) if np.all((table % 257 == 0) | (table % 256 == 0)) else table
    source, about, coloured = stored.array, stored.description, np.any(table != table[:, :1], axis=1)
    along, marked = about.roles.find("S"), about.markers
    kept = [axis for axis in range(len(source.shape)) if axis != along]

    def sample(n: int, index: tuple[Any, ...]) -> Array:
        return np.asarray(source[index if along < 0 else (*index[:along], n, *index[along:])])

    indices = Computed([source.shape[axis] for axis in kept], source.dtype, lambda index: sample(0, index))
    about.axes = tuple(about.axes[axis] for axis in kept)
    stored.chunks = stored.chunks and tuple(stored.chunks[axis] for axis in kept)
    stack = Stack(replace(stored, array=indices))
    tiles = (tile for plane in range(stack.axes.count) for _, tile, _ in stack.tiles(plane, stack.held))
    if not (coloured.any() and any(coloured[tile.astype(np.intp)].any() for tile in tiles)):
        table = table[:, :1]
    if marked and len(kept) == 2:  # it is an index, which the colours do not show
        stored.mask, about.native.has_mask = Computed(indices.shape, bool, lambda at: ~marked.find(indices[at])), True
    opaque, alpha = np.iinfo(table.dtype).max // (len(table) - 1), about.alpha[:1]
    about.markers, about.bits, about.alpha = Markers(), None, (table.shape[1],) * len(alpha)
    about.colour = "RGB" * (table.shape[1] == 3)

    def read(index: tuple[Any, ...]) -> Array:
        place = index[: len(kept)]
        alphas = (sample(n, place)[..., None].astype(table.dtype) * opaque for n in alpha)
        return np.concatenate([table[indices[place].astype(np.intp)], *alphas], -1)[..., (*index, 0)[len(kept)]]

    samples = (count,) if (count := table.shape[1] + len(alpha)) > 1 else ()
    about.axes, stored.chunks = about.axes + (Axis("S"),) * len(samples), stored.chunks and stored.chunks + samples
    stored.array = Computed(indices.shape + samples, table.dtype, read)
