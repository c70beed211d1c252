"""TIFF and BigTIFF, through tifffile."""

import itertools
import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.draft import Draft
from tvstokes_mpi.io.formats import require
from tvstokes_mpi.io.npy import RawArray
from tvstokes_mpi.io.pictures import check_decodable
from tvstokes_mpi.io.stack import Axes, Stack, Stored
from tvstokes_mpi.workspace import Array

_RGB, _PALETTE, _YCBCR = 2, 3, 6
_JPEG = 7
_KEPT_PHOTOMETRICS = {0: "miniswhite", 5: "separated"}  # the latter is CMYK
_ALPHA = (1, 2)  # kinds of extra sample
_CLASSIC_LIMIT = 2**32 - 2**25  # bytes of pixels, leaving room for the tags
_PLAIN_CODECS = (1, 8, 32946, 32773)  # none, deflate twice, PackBits: tifffile decodes these by itself


def _long(shape: Iterable[int]) -> tuple[int, ...]:
    return tuple(size for size in shape if size > 1)


class _SegmentedArray:
    """A series of pages, of which only the tiles or strips that an index touches are decoded."""

    def __init__(self, series: Any) -> None:
        self.shape, self.dtype = series.shape, series.dtype
        self._series, self._key = series, series.keyframe
        self._full = (len(series), *self._key.shaped)  # page, separate sample, depth, y, x, interleaved sample
        page = self._key
        self._segment = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
        inner = _long(page.shaped)
        long_axes = [axis for axis, size in enumerate(self.shape) if size > 1]
        self._leading, self._inner = long_axes[: len(long_axes) - len(inner)], long_axes[len(long_axes) - len(inner) :]
        self.fits = tuple(self.shape[axis] for axis in self._inner) == inner and page.tiledepth == 1
        units = [unit for unit, size in zip((1, 1, *self._segment, 1), page.shaped, strict=True) if size > 1]
        self.chunks = tuple(dict(zip(self._inner, units, strict=False)).get(a, 1) for a in range(len(self.shape)))

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        spans = [
            range(n)[i] if isinstance(i, slice) else range(i, i + 1) for i, n in zip(index, self.shape, strict=True)
        ]
        inner = (spans[axis] for axis in self._inner)
        in_page = [next(inner) if size > 1 else range(1) for size in self._key.shaped]
        counts = [self.shape[axis] for axis in self._leading]
        places = itertools.product(*(spans[axis] for axis in self._leading))
        pages = [self._read(int(np.ravel_multi_index(place, counts)) if place else 0, *in_page) for place in places]
        return np.reshape(pages, [len(span) for span, i in zip(spans, index, strict=True) if isinstance(i, slice)])

    def _read(self, number: int, separate: range, depth: range, rows: range, columns: range, samples: range) -> Array:
        page, (height, width) = self._series[number], self._segment
        out = np.zeros([len(span) for span in (separate, depth, rows, columns, samples)], self.dtype)
        counts = (*self._full[1:3], math.ceil(self._full[3] / height), math.ceil(self._full[4] / width))
        down, across = (range(s.start // n, math.ceil(s.stop / n)) for s, n in ((rows, height), (columns, width)))
        for place in itertools.product(separate, depth, down, across):
            n = int(np.ravel_multi_index(place, counts))
            if page.databytecounts[n] == 0:  # never written, which the format defines as zeros
                continue
            page.parent.filehandle.seek(page.dataoffsets[n])
            data = page.parent.filehandle.read(page.databytecounts[n])
            if len(data) < page.databytecounts[n]:
                raise EOFError("the file ends within its pixels")
            segment = self._key.decode(data, n, jpegtables=self._key.jpegtables)[0][0]
            top, left = place[2] * height - rows.start, place[3] * width - columns.start
            part = segment[max(-top, 0) : len(rows) - top, max(-left, 0) : len(columns) - left]
            target = out[place[0] - separate.start, place[1] - depth.start, max(top, 0) :, max(left, 0) :]
            target[: part.shape[0], : part.shape[1]] = part[..., samples.start : samples.stop]
        return out


class _Paletted:
    """The colours of indexed pixels, or their grey levels if they use no other colours."""

    def __init__(self, indices: Stack, table: Array) -> None:
        self._indices, self.dtype = indices.stored.array, table.dtype
        coloured = np.any(table != table[:, :1], axis=1)
        tiles = (tile for plane in range(indices.axes.count) for _, tile in indices.tiles(plane, indices.held))
        is_grey = not coloured.any() or not any(coloured[tile].any() for tile in tiles)
        self._table = table[:, 0] if is_grey else table
        self.shape = (*self._indices.shape, *self._table.shape[1:])

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        count = len(self._indices.shape)
        return np.asarray(self._table[(slice(None), *index[count:])][self._indices[index[:count]].astype(np.intp)])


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
            raise ValueError(record.getMessage())


def open_image(path: Path, files: ExitStack) -> Stored:
    with _logged_errors_raised():
        file = files.enter_context(require("tifffile", f"reading {path}").TiffFile(path))
        images = [series for series in file.series if not series.keyframe.is_reduced] or file.series
        if len(images) > 1 and len({(s.shape, s.dtype, len(s)) for s in images}) == len(images[0]) == 1:
            images = [
                type(images[0])([s[0] for s in images], (len(images), *images[0].shape), axes="I" + images[0].axes)
            ]
    if len(images) != 1:
        raise InputError(f"{path} holds {len(images)} images of different shapes or types; save the one you want alone")
    series, page = images[0], images[0].keyframe
    if page.compression not in _PLAIN_CODECS or page.predictor > 2 or page.bitspersample % 8:
        require("imagecodecs", f"the compression of {path}")

    colours = page.samplesperpixel - len(page.extrasamples)
    alpha = tuple(colours + n for n, kind in enumerate(page.extrasamples) if kind in _ALPHA)
    roles = series.axes.replace("C", "Z").replace("S", "C") if "S" in series.axes else series.axes
    stored = Stored(_SegmentedArray(series), str(path), roles, alpha=alpha, tags=_tags(file, page))
    stored.files = [Path(each.parent.filehandle.path) for each in series if each] if series.is_multifile else []
    if series.dataoffset is not None and series.dtype != bool:
        stored.array = RawArray(path, series.dataoffset, series.shape, series.dtype.newbyteorder(file.byteorder))
    elif stored.array.fits:
        stored.chunks = stored.array.chunks
    else:
        check_decodable(path, series.nbytes)
        stored.array, stored.resident = series.asarray(), series.nbytes
    if page.photometric == _PALETTE and not file.is_imagej:  # ImageJ's palettes only colour the display
        table = page.colormap.T
        table = (table >> 8).astype(np.uint8) if np.all((table % 257 == 0) | (table % 256 == 0)) else table
        stored.array = _Paletted(Stack(stored), table)
        if len(stored.array.shape) > len(roles):
            stored.roles, stored.chunks = roles + "C", stored.chunks and (*stored.chunks, 3)
    decoded = page.photometric == _YCBCR and page.compression == _JPEG  # the codec gives RGB
    stored.rgb = page.photometric == _RGB or decoded or len(stored.roles) > len(roles)
    return stored


def _tags(file: Any, page: Any) -> dict[str, Any]:
    tags: dict[str, Any] = {"photometric": _KEPT_PHOTOMETRICS.get(page.photometric, "minisblack")}
    resolution = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    if all(value and all(value) for value in resolution):
        tags |= {"resolution": tuple(resolution), "resolutionunit": page.resolutionunit}
    if page.extrasamples:
        tags["extrasamples"] = page.extrasamples
    calibration = {k: v for k, v in (file.imagej_metadata or {}).items() if k in ("unit", "spacing")}
    if calibration:  # ImageJ keeps the resolution's unit in its description
        lines = ["ImageJ=1.11a", *(f"{key}={value}" for key, value in calibration.items())]
        tags["description"] = "\n".join(lines).encode("ascii", "backslashreplace").decode() + "\n"
    return tags


def lay_out(draft: Draft, path: Path, axes: Axes, dtype: np.dtype[Any], like: Stored, about: Any) -> int:
    """An uncompressed TIFF with the tags of the input `like`. Returns the offset of the pixels."""
    letters = {axes.y: "Y", axes.x: "X"}
    keywords: dict[str, Any] = {"photometric": "minisblack"} | like.tags
    kept, is_cmyk = keywords.pop("extrasamples", ()), keywords["photometric"] == "separated"
    samples = [axis for axis in axes.others if axis > axes.x and axes.shape[axis] > 1]
    if not samples and axes.channel == axes.y - 1 and (axes.shape[axes.y - 1] == 3 or like.alpha or is_cmyk):
        samples = [axes.y - 1]
    if len(samples) == 1 and abs(2 * samples[0] - axes.y - axes.x) == 3:  # next to the plane's axes
        count, letters[samples[0]] = axes.shape[samples[0]], "S"
        colours = 4 if is_cmyk else 3 if count - max(len(like.alpha), len(kept)) == 3 else 1
        extra = [2 if n in like.alpha else 0 for n in range(colours, count)]
        keywords["extrasamples"] = kept if len(kept) == len(extra) else extra
        keywords["planarconfig"] = "contig" if samples[0] > axes.x else "separate"
        keywords["photometric"] = "rgb" if colours == 3 else keywords["photometric"]
    names = "".join(letters.get(axis, "C" if axis == axes.channel else "Q") for axis in range(len(axes.shape)))
    offset, _ = require("tifffile", "writing TIFF").imwrite(
        draft,
        shape=axes.shape,
        dtype=dtype,
        bigtiff=math.prod(axes.shape) * dtype.itemsize > _CLASSIC_LIMIT or path.suffix.lower() == ".btf",
        metadata={"axes": names, "tvstokes": about},
        returnoffset=True,
        **keywords,
    )
    draft.cut(offset, math.prod(axes.shape) * dtype.itemsize)
    return int(offset)
