"""How a TIFF output stores its pixels: in one run, or in strips or tiles, and with which compression."""

from dataclasses import replace
from typing import Any

import numpy as np

from tvstokes_mpi.io.formats.tiff import dialects
from tvstokes_mpi.io.formats.tiff.arrangement import Arrangement
from tvstokes_mpi.io.formats.tiff.dialects import Dialect
from tvstokes_mpi.io.formats.tiff.meaning import CIELAB
from tvstokes_mpi.io.formats.tiff.pages import DIFFERENCES, FOR_FLOATS, NO_PREDICTOR, Pages

_WIDEST_STRIP = 8192
_TILE, _OVERVIEW_TILE = (512, 512), (128, 128)


class Packing:
    """The storage of one file's pixels. It follows the input's, as far as the dialect allows."""

    def __init__(self, image: Arrangement, is_deflated: bool, bits: int | None, may_have_overviews: bool) -> None:
        self._image = image
        self._is_deflated = is_deflated
        self._bits = bits
        self.has_mask = False
        self.has_signed_colours = False
        self.overviews: list[tuple[int, int]] = []  # the shape of each
        self.is_cog = False
        native = image.native
        if native:
            self.has_mask = native.has_mask
            self.has_signed_colours = native.photometric == CIELAB and image.description.colour == "Lab"
        if native and may_have_overviews:
            self.overviews = native.overviews
            self.is_cog = native.is_cog

    @property
    def has_further_pages(self) -> bool:
        """Whether a mask or overviews follow the image."""
        return self.has_mask or bool(self.overviews)

    @property
    def is_contiguous(self) -> bool:
        """Whether the pixels lie in one run, just as in memory."""
        return not any((self._is_deflated, self._bits, self.has_signed_colours, self.is_cog, self.has_further_pages))

    def pages(self, dtype: np.dtype[Any]) -> Pages:
        """Return the layout of the image's pages."""
        pages = Pages(self._image.shape, dtype, self._image.samples)
        if self.is_contiguous:
            return pages
        tile = self._tile(dtype, width=pages.plane_shape[1])
        return replace(
            pages,
            tile=tile,
            deflated=self._is_deflated,
            predictor=self._predictor(dtype, is_tiled=tile is not None),
            bits=self._bits,
            has_signed_colours=self.has_signed_colours,
            is_framed=self.is_cog,
        )

    def levels(self, dtype: np.dtype[Any]) -> dict[str, Pages]:
        """The pages of the image, and those of each overview."""
        pages = self.pages(dtype)
        levels = {"denoised": pages}
        for n, shape in enumerate(self.overviews, 1):
            levels[f"overview{n}"] = replace(pages.resized(shape), tile=pages.tile or _OVERVIEW_TILE)
        return levels

    def _tile(self, dtype: np.dtype[Any], width: int) -> tuple[int, int] | None:
        """Return the shape of a TIFF tile, or None to write strips."""
        if dialects.choose(self._image, dtype) is Dialect.IMAGEJ:  # which reads no tiles
            return None
        native = self._image.native
        if native and native.tile:
            is_allowed = all(side % 16 == 0 for side in native.tile)
            return native.tile if is_allowed else None
        return _TILE if width > _WIDEST_STRIP else None

    def _predictor(self, dtype: np.dtype[Any], is_tiled: bool) -> int:
        """ImageJ shows garbage for deflate with a predictor. So only a file that it could not read anyway has one."""
        native = self._image.native
        of_input = native.predictor if native else NO_PREDICTOR
        if not self._is_deflated or self._bits:
            return NO_PREDICTOR
        if not is_tiled and of_input == NO_PREDICTOR:
            return NO_PREDICTOR
        if dtype.kind == "f":
            return FOR_FLOATS if of_input == FOR_FLOATS else NO_PREDICTOR
        return DIFFERENCES if dtype.itemsize <= 4 else NO_PREDICTOR
