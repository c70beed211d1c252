"""Writing a TIFF of the kind that the input was, or of the plainest kind that holds what the input said."""

import json
import math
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
from tvstokes_mpi.io.formats.tiff import directories, geo, imagej, ome, overviews
from tvstokes_mpi.io.formats.tiff.directories import Contents
from tvstokes_mpi.io.formats.tiff.meaning import CIELAB, YCBCR, Native
from tvstokes_mpi.io.formats.tiff.pages import Pages
from tvstokes_mpi.io.formats.tiff.tags import NO_DATA, ORIENTATION, Tag
from tvstokes_mpi.io.image.description import Description, spacing_name
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options import Options
from tvstokes_mpi.workspace import Array

_CLASSIC_LIMIT = 2**32 - 2**26  # bytes of pixels, leaving room for the tags
_PAGE_BYTES = 256  # of tags
_REPORT_ROOM = 3000  # characters of the description
_WIDEST_STRIP = 8192
_TILE, _OVERVIEW_TILE = (512, 512), (128, 128)
_PHOTOMETRICS = {"inverted": 0, "RGB": 2, "CMYK": 5, "YCbCr": YCBCR, "Lab": 9}
_COLOUR_COUNTS = {2: 3, 5: 4, YCBCR: 3, CIELAB: 3, 9: 3}  # by photometric


class TiffWriter(Writer):
    """`within` are the axes of one file, if that is not all."""

    compresses = True

    def __init__(self, target: Path, stack: Stack, options: Options, within: list[int] | None = None) -> None:
        super().__init__(target, stack, options)
        self._tifffile, about, sizes = require("tifffile", f"writing {target}"), self.description, stack.axes.shape
        self._native = about.native if isinstance(about.native, Native) else None
        self.dtype, dtype = stack.dtype, np.dtype(options.output_dtype or stack.dtype)
        self._bits = about.bits if dtype == stack.dtype else None
        self.may_widen = about.colour in ("", "channels", "inverted") and not (about.alpha or self._bits)
        if about.colour in ("Lab", "YCbCr") and dtype != stack.dtype:
            raise InputError(f"a TIFF of {about.colour} colours must keep its type, {stack.dtype}")

        axes = self.order if within is None else within
        self._full_shape = [sizes[axis] for axis in axes]
        self._letters = "".join(about.roles[axis] for axis in axes)
        self._is_same = bool(self._native) and self._letters == "".join(
            r if r in "YXZTCS" else "Q" for r in self._native_axes
        )
        self.order = [axis for axis in axes if sizes[axis] > 1 or about.roles[axis] in "YX"]
        self._is_named_ome = ".ome." in target.name.lower()[-9:]
        self._colour = self._settled_colour(about)
        samples = self._sample_axis()
        if self._is_named_ome and not self._is_same:
            plane = [axis for axis in self.order if about.roles[axis] in "YX" or axis == samples]
            self.order = [axis for axis in self.order if axis not in plane] + plane
        self._samples = None if samples is None else self.order.index(samples)
        self._axes = [replace(about.axes[n], role="S") if n == samples else about.axes[n] for n in self.order]

        self._deflated = self.wants_compression(about.compressed)
        if self._kind(dtype) == "ImageJ" and self._is_big(dtype) and options.compression == "auto":
            self._deflated = False  # ImageJ reads so large a file only if its pixels lie in one run
        self._has_mask = bool(self._native and self._native.has_mask)
        self._flips = bool(self._native and self._native.photometric == CIELAB and about.colour == "Lab")
        self._overviews: list[tuple[int, int]] = []
        self._is_cog = False
        is_one_page = within is None and all(axis.role in "YXS" for axis in self._axes)
        if self._native and is_one_page and self._kind(dtype) == "plain":
            self._overviews = self._native.overviews
            self._is_cog = self._native.is_cog
        has_more_pages = self._has_mask or self._overviews
        self._is_contiguous = not (self._deflated or self._bits or self._flips or self._is_cog or has_more_pages)
        if not self._is_contiguous:
            self.storage = Storage.SEGMENTS

    @property
    def _native_axes(self) -> str:
        return self._native.axes if self._native else ""

    def _settled_colour(self, about: Description) -> str:
        """Three channels of which nothing is known are RGB where they are interleaved, or were solved as colours."""
        last = self.order[-1]
        count = self.stack.axes.shape[last] - len(about.alpha)
        interleaved = about.roles[last] not in "YX" and about.roles[self.order[-2]] in "YX" and count == 3
        return about.colour or "RGB" * (interleaved or self.options.colour == "joint")

    def _sample_axis(self) -> int | None:
        roles = "".join(self.description.roles[axis] for axis in self.order)
        are_samples = self._colour not in ("", "channels", "inverted") or bool(self.description.alpha)
        if roles[-3:-1] in ("YX", "XY") and (are_samples or not self._is_named_ome or self._is_same):
            return self.order[-1]
        if roles[-2:] in ("YX", "XY") and (roles[-3:-2] == "S" or (roles[-3:-2] == "C" and are_samples)):
            return self.order[-3] if are_samples or not self._is_named_ome or self._is_same else None
        return None

    def _is_big(self, dtype: np.dtype[Any]) -> bool:
        pages = math.prod(self.shape) // math.prod(self.stack.shape)
        pixels = math.prod(self.shape) * (1.4 if self._native and self._native.overviews else 1.01)
        return pixels * dtype.itemsize + pages * _PAGE_BYTES > _CLASSIC_LIMIT

    def _kind(self, dtype: np.dtype[Any]) -> str:
        """ "ImageJ", "OME" or "plain"."""
        native, about, axes = self._native if self._is_same else None, self.description, self._axes
        if self._is_named_ome or (native and native.ome):
            return "OME"
        is_rich = self._names_channels("ImageJ") or any(axis.spacing for axis in axes if axis.role not in "YX")
        is_rich = is_rich or (about.colour == "channels" and not self._native)
        in_order = "".join(axis.role for axis in axes).strip("S").endswith("YX")
        if (native and native.imagej is not None) or (
            is_rich and in_order and not (self._native and self._native.is_geo)
        ):
            if imagej.roles_for(axes, dtype, self._colour == "RGB") and (native or not self._is_big(dtype)):
                return "ImageJ"
            if ome.roles_for(axes) and dtype.name in ome.TYPES:
                return "OME"
        return "plain"

    def _resolution(self, kind: str) -> dict[str, Any]:
        """The input's own, where it means the same here."""
        native = self._native
        if native and (native.is_geo or (native.imagej is not None and self._is_same and kind == "ImageJ")):
            return native.resolution
        if native and native.imagej is None and kind != "ImageJ" and native.resolution.get("resolutionunit", 1) != 1:
            return native.resolution
        x, y = (self._axes[n - (self._samples == len(self._axes) - 1)] for n in (-1, -2))
        if kind == "ImageJ" or x.unit == y.unit == "inch":
            sizes, unit = [abs(axis.spacing or 0) for axis in (x, y)], 1 if kind == "ImageJ" else 2
        else:
            sizes, unit = [100 * (axis.metres or 0) for axis in (x, y)], 3
        if not all(2**-31 < size < 2**31 for size in sizes):
            return native.resolution if native and kind != "ImageJ" else {}
        return {"resolution": [1 / size for size in sizes], "resolutionunit": unit}

    def kept(self, dtype: np.dtype[Any]) -> Iterator[str]:
        about, kind, native = self.description, self._kind(dtype), self._native
        yield from (
            "the kinds of the axes",
            "the polarity",
            "the orientation",
            "the values' unit and scale",
            f"the {self._colour} colours",
        )
        yield from ["the colour profile"] * bool(self._profile()) + ["the pixel size"] * bool(self._resolution(kind))
        yield from ["the missing value"] * bool(about.markers.held_by(dtype) and self._one_marker())
        if kind == "OME" and self._is_same and native and native.ome:
            yield from ("channel names", *map(spacing_name, self._axes))
        elif kind != "plain":
            spaced = [
                axis for axis, _ in ome.calibration(self._axes, ome.roles_for(self._axes) or "Q" * len(self._axes))
            ]
            yield from map(spacing_name, self._axes if kind == "ImageJ" else spaced)
            yield from ["channel names"] * self._names_channels(kind)
        if native:
            own = {"ImageJ's settings": "ImageJ", "the rest of the OME metadata": "OME", "the description": "plain"}
            is_kept = {name: kind == dialect and self._is_same for name, dialect in own.items()}
            is_kept[overviews.NAME] = bool(self._overviews)
            is_kept[overviews.COG_NAME] = self._is_cog
            yield from (name for name in about.extras if is_kept.get(name, True))
            yield from ("the pixel size", "channel names") if native.is_geo else ()

    def _names_channels(self, kind: str) -> bool:
        counts = [size for size, axis in zip(self.shape, self._axes, strict=True) if axis.role == "C"]
        return len(self.description.channel_names) in (counts or [1] * (kind == "OME"))

    def _one_marker(self) -> bool:
        """Further ones that differ from it only by rounding do not count."""
        first, *others = self.description.markers.values
        return all(isinstance(each, float) and math.isclose(each, first, rel_tol=1e-5) for each in others)

    def _photometric(self) -> int:
        count = 1 if self._samples is None else self.shape[self._samples]
        found = CIELAB if self._flips else _PHOTOMETRICS.get(self._colour, 1)
        return found if _COLOUR_COUNTS.get(found, 1) <= count else 1

    def _profile(self) -> bytes:
        return self.description.profile_for(_COLOUR_COUNTS.get(self._photometric(), 1))

    def pages(self, dtype: np.dtype[Any]) -> Pages:
        native, pages = self._native, Pages(self.shape, dtype, self._samples)
        if self._is_contiguous:
            return pages
        tile = (native and native.tile) or (_TILE if pages.plane_shape[1] > _WIDEST_STRIP else None)
        tile = None if self._kind(dtype) == "ImageJ" or (tile and (tile[0] % 16 or tile[1] % 16)) else tile
        predictor = 1
        # ImageJ shows garbage for deflate with a predictor. It reads no tiles anyway, nor an input that had one.
        if self._deflated and not self._bits and (tile or (native and native.predictor > 1)):
            if dtype.kind == "f":
                predictor = 3 if native and native.predictor == 3 else 1
            elif dtype.itemsize <= 4:
                predictor = 2
        pages = replace(pages, tile=tile, deflated=self._deflated, predictor=predictor, bits=self._bits)
        return replace(pages, has_signed_colours=self._flips, is_framed=self._is_cog)

    def _header(self, outcome: Outcome, pages: Pages) -> tuple[str, dict[str, Any]]:
        """The description, and tifffile's keywords for the other tags."""
        about, native, kind = self.description, self._native, self._kind(outcome.dtype)
        same = native if self._is_same else None
        photometric = self._photometric()
        tags = list(native.tags) if native else geo.value_tags(about.values, pages.sample_count)
        keywords = {"photometric": photometric, "iccprofile": self._profile() or None} | self._resolution(kind)
        if self._samples is not None:
            extra = [
                2 * (n in about.alpha) for n in range(_COLOUR_COUNTS.get(photometric, 1), self.shape[self._samples])
            ]
            keywords["extrasamples"] = (
                native.extra_samples if native and len(native.extra_samples) == len(extra) else extra
            )
        if photometric == YCBCR:
            keywords |= {"subsampling": (1, 1)}
        if about.orientation != 1:
            tags.append(Tag(ORIENTATION, 3, 1, about.orientation, is_for_first_page=False))
        if markers := about.markers.held_by(outcome.dtype):
            tags.append(Tag(NO_DATA, 2, 0, repr(markers[0])))

        if kind == "ImageJ":
            roles = imagej.roles_for(self._axes, outcome.dtype, True) or ""
            metadata = same.imagej if same else None
            if same and same.colour_map is not None and outcome.dtype == "u1":
                keywords |= {"photometric": "palette", "colormap": same.colour_map}
            metadata = (
                imagej.calibration(self._axes, roles, self.shape, about.channel_names) if metadata is None else metadata
            )
            text, further = imagej.header(self._tifffile, metadata, self.shape, roles, outcome.about())
            tags += further
        elif kind == "OME":
            if outcome.dtype.name not in ome.TYPES or not ((same and same.ome) or ome.roles_for(self._axes)):
                raise InputError(
                    f"OME-TIFF cannot hold {outcome.dtype} of shape {self.shape}, with axes {self._letters}; "
                    "an output that ends in .h5 can"
                )
            xml, images = (same and same.ome) or (
                ome.created(self._tifffile, self._axes, self.shape, pages.stored_shape, about.channel_names),
                [0],
            )
            text = ome.rewritten(xml, images, pages.count, outcome.dtype, outcome.about())
        else:
            letters = iter(axis.role for axis in self._axes)
            axes = "".join(
                next(letters) if n > 1 or r in "YX" else r for n, r in zip(self._full_shape, self._letters, strict=True)
            )
            shaped = {"shape": self._full_shape, "axes": same.axes if same else axes}
            if self._has_mask or self._overviews:  # which tifffile would take for parts of that shape
                shaped = {}
            text = json.dumps(shaped | (same.notes if same else {}) | {"tvstokes": outcome.about()})
        return text, keywords | {"extratags": tags}

    def _levels(self, dtype: np.dtype[Any]) -> dict[str, Pages]:
        """The image and its overviews."""
        pages = self.pages(dtype)
        levels = {"denoised": pages}
        for n, shape in enumerate(self._overviews, 1):
            levels[f"overview{n}"] = replace(pages.resized(shape), tile=pages.tile or _OVERVIEW_TILE)
        return levels

    def _has_one_page(self, dtype: np.dtype[Any]) -> bool:
        """ImageJ knows no BigTIFF. It needs only the first page's tags, if all pixels follow in one run."""
        return self._is_big(dtype) and self._is_contiguous and self._kind(dtype) == "ImageJ"

    def _contents(self, outcome: Outcome) -> Contents:
        dtype = outcome.dtype
        levels = list(self._levels(dtype).values())
        text, keywords = self._header(outcome, levels[0])
        bare = text
        if outcome.report:
            bare, _ = self._header(replace(outcome, report={}), levels[0])
        is_bigtiff = self._is_big(dtype) and not self._has_one_page(dtype)
        if self.target.suffix.lower() in (".btf", ".tf8"):
            is_bigtiff = True
        return Contents(levels, self._has_mask, text, len(bare) + _REPORT_ROOM, keywords, is_bigtiff)

    def lay_out(self, outcome: Outcome) -> tuple[Draft, dict[str, int]]:
        contents = self._contents(outcome)
        draft, offset = directories.draft_contiguous(self._tifffile, contents, self._has_one_page(outcome.dtype))
        size = math.prod(self.shape) * outcome.dtype.itemsize
        draft.cut(offset, size)
        draft.truncate(max(draft.size, offset + size))
        return draft, {"denoised": offset}

    def rehearse(self, outcome: Outcome) -> str:
        if self._is_contiguous:
            return super().rehearse(outcome)
        return directories.draft_segmented(self._tifffile, self._contents(outcome)).digest()

    def codecs(self, outcome: Outcome) -> dict[str, Codec]:
        return dict(self._levels(outcome.dtype))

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
