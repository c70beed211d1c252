"""Writing a TIFF, from its arrangement, its dialect, its packing and its header."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.codec import Codec
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.failures import require
from tvstokes_mpi.io.formats.base import Outcome, Storage, Writer
from tvstokes_mpi.io.formats.tiff import dialects, directories, imagej, meaning, ome, overviews
from tvstokes_mpi.io.formats.tiff.arrangement import GREY, arrange
from tvstokes_mpi.io.formats.tiff.dialects import Dialect
from tvstokes_mpi.io.formats.tiff.directories import Contents
from tvstokes_mpi.io.formats.tiff.header import Header
from tvstokes_mpi.io.formats.tiff.packing import Packing
from tvstokes_mpi.io.image import features
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.workspace import Array

_REPORT_ROOM = 3000  # characters of the description
_BIGTIFF_ENDINGS = (".btf", ".tf8")
_OF_ONE_DIALECT = {imagej.SETTINGS: Dialect.IMAGEJ, ome.THE_REST: Dialect.OME, meaning.NOTES: Dialect.PLAIN}


class TiffWriter(Writer):
    """Lays out one TIFF file. For a slice in a folder, `in_file` names the axes of the image that one file has."""

    compresses = True

    def __init__(self, target: Path, stack: Stack, options: Options, in_file: list[int] | None = None) -> None:
        super().__init__(target, stack, options)
        self._tifffile = require("tifffile", f"writing {target}")
        about = self.description
        dtype = np.dtype(options.output_dtype or stack.dtype)
        if about.colour in ("Lab", "YCbCr") and dtype != stack.dtype:
            raise InputError(f"a TIFF of {about.colour} colours must keep its type, {stack.dtype}")
        bits = about.bits if dtype == stack.dtype else None
        self.dtype = stack.dtype
        self.may_widen = about.colour in GREY and not about.alpha and not bits

        self._image = arrange(target, stack, about, options, self.order if in_file is None else in_file)
        self.order = self._image.order
        dialect = dialects.choose(self._image, dtype)
        is_deflated = self.wants_compression(about.compressed)
        if dialect is Dialect.IMAGEJ and dialects.is_big(self._image, dtype) and options.compression == "auto":
            is_deflated = False  # ImageJ reads so large a file only if its pixels lie in one run
        is_one_page = in_file is None and set(self._image.roles) <= set("YXS")
        self.packing = Packing(self._image, is_deflated, bits, is_one_page and dialect is Dialect.PLAIN)
        if not self.packing.is_contiguous:
            self.storage = Storage.SEGMENTS

    def _header(self, dtype: np.dtype[Any]) -> Header:
        return Header(self._tifffile, self._image, self.packing, dtype)

    def kept(self, dtype: np.dtype[Any]) -> Iterator[str]:
        header = self._header(dtype)
        yield from (features.AXIS_KINDS, features.POLARITY, features.ORIENTATION, features.VALUE_SCALE)
        yield features.colours(self._image.colour)
        if header.profile():
            yield features.COLOUR_PROFILE
        if header.resolution():
            yield features.PIXEL_SIZE
        if header.holds_markers():
            yield features.MISSING_VALUE
        if header.dialect is not Dialect.PLAIN:
            yield from self._kept_by(header.dialect)
        native = self._image.native
        if native:
            yield from (name for name in self.description.extras if self._keeps_extra(name, header.dialect))
        if native and native.is_geo:
            yield from (features.PIXEL_SIZE, features.CHANNEL_NAMES)

    def _kept_by(self, dialect: Dialect) -> Iterator[str]:
        """The spacings and the channel names that ImageJ's or OME's description holds."""
        image = self._image
        has_own_xml = dialect is Dialect.OME and image.alike and image.alike.ome
        if has_own_xml or dialects.holds_channel_names(image, dialect):
            yield features.CHANNEL_NAMES
        if has_own_xml or dialect is Dialect.IMAGEJ:
            yield from map(features.spacing_of, image.axes)
        elif roles := ome.roles_for(image.axes):
            yield from (features.spacing_of(axis) for axis, _ in ome.calibration(image.axes, roles))

    def _keeps_extra(self, name: str, dialect: Dialect) -> bool:
        """Return whether the output keeps a feature that only a TIFF input has."""
        if name in _OF_ONE_DIALECT:
            return dialect is _OF_ONE_DIALECT[name] and self._image.alike is not None
        if name == overviews.NAME:
            return bool(self.packing.overviews)
        if name == overviews.COG_NAME:
            return self.packing.is_cog
        return True

    def _has_one_page(self, dtype: np.dtype[Any]) -> bool:
        """ImageJ knows no BigTIFF. It needs only the first page's tags, if all pixels follow in one run."""
        is_for_imagej = dialects.choose(self._image, dtype) is Dialect.IMAGEJ
        return is_for_imagej and dialects.is_big(self._image, dtype) and self.packing.is_contiguous

    def _contents(self, outcome: Outcome) -> Contents:
        dtype = outcome.dtype
        header = self._header(dtype)
        text = header.description(outcome.provenance())
        without_report = text
        if outcome.report:
            without_report = header.description(replace(outcome, report=None).provenance())
        is_bigtiff = dialects.is_big(self._image, dtype) and not self._has_one_page(dtype)
        return Contents(
            levels=list(self.packing.levels(dtype).values()),
            has_mask=self.packing.has_mask,
            description=text,
            room=len(without_report) + _REPORT_ROOM,
            keywords=header.keywords(),
            is_bigtiff=is_bigtiff or self.target.suffix.lower() in _BIGTIFF_ENDINGS,
        )

    def lay_out(self, outcome: Outcome) -> tuple[Draft, dict[str, int]]:
        contents = self._contents(outcome)
        draft, offset = directories.draft_contiguous(self._tifffile, contents, self._has_one_page(outcome.dtype))
        size = self._image.size * outcome.dtype.itemsize
        draft.cut(offset, size)
        draft.truncate(max(draft.size, offset + size))
        return draft, {"denoised": offset}

    def dry_run(self, outcome: Outcome) -> str:
        if self.packing.is_contiguous:
            return super().dry_run(outcome)
        return directories.draft_segmented(self._tifffile, self._contents(outcome)).digest()

    def codecs(self, outcome: Outcome) -> dict[str, Codec]:
        return dict(self.packing.levels(outcome.dtype))

    def tabulate(self, outcome: Outcome, sizes: dict[str, Array]) -> tuple[Draft, dict[str, Array]]:
        contents = self._contents(outcome)
        draft, offsets = directories.tabulate(self._tifffile, contents, list(sizes.values()), self.stack.stored.mask)
        return draft, dict(zip(sizes, offsets, strict=True))

    def segments_in(self, path: Path) -> list[tuple[int, int]]:
        segments: list[tuple[int, int]] = []
        with self._tifffile.TiffFile(path, is_ome=False, is_imagej=False) as file:
            for page in file.pages:
                segments += zip(page.dataoffsets, page.databytecounts, strict=True)
        return segments
