"""The tags of a TIFF output that describe its image: the description's text, the colours and the resolution."""

import json
import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.formats.base import Provenance
from tvstokes_mpi.io.formats.tiff import dialects, geo, imagej, ome
from tvstokes_mpi.io.formats.tiff.arrangement import Arrangement
from tvstokes_mpi.io.formats.tiff.dialects import Dialect
from tvstokes_mpi.io.formats.tiff.meaning import CIELAB, RGB, YCBCR
from tvstokes_mpi.io.formats.tiff.packing import Packing
from tvstokes_mpi.io.formats.tiff.tags import CENTIMETRE, INCH, NO_DATA, NO_UNIT, ORIENTATION, SHORT, TEXT, Tag

_GREY, _CMYK, _ICC_LAB = 1, 5, 9  # photometrics
_PHOTOMETRICS = {"inverted": 0, "RGB": RGB, "CMYK": _CMYK, "YCbCr": YCBCR, "Lab": _ICC_LAB}
_COLOUR_COUNTS = {RGB: 3, _CMYK: 4, YCBCR: 3, CIELAB: 3, _ICC_LAB: 3}  # by photometric
_UNSPECIFIED, _ALPHA = 0, 2  # kinds of extra sample

Keywords = dict[str, Any]  # of tifffile's writer


@dataclass(frozen=True)
class Header:
    """Makes the tags for an image with pixels of one type."""

    tifffile: ModuleType
    image: Arrangement
    packing: Packing
    dtype: np.dtype[Any]

    @property
    def dialect(self) -> Dialect:
        return dialects.choose(self.image, self.dtype)

    def description(self, provenance: Provenance) -> str:
        """The text of the tag ImageDescription."""
        if self.dialect is Dialect.IMAGEJ:
            roles, metadata = self._for_imagej()
            return imagej.description(self.tifffile, metadata, self.image.shape, roles, provenance)
        if self.dialect is Dialect.OME:
            return self._ome_xml(provenance)
        return self._json(provenance)

    def keywords(self) -> Keywords:
        """Return tifffile's keywords for all tags but the description."""
        keywords: Keywords = {"photometric": self._photometric(), "iccprofile": self.profile() or None}
        keywords |= self.resolution()
        if self.image.samples is not None:
            keywords["extrasamples"] = self._extra_samples()
        if self._photometric() == YCBCR:
            keywords["subsampling"] = (1, 1)
        keywords["extratags"] = self._further_tags()
        alike = self.image.alike
        if self.dialect is Dialect.IMAGEJ and alike and alike.colour_map is not None and self.dtype == np.uint8:
            keywords["photometric"] = "palette"
            keywords["colormap"] = alike.colour_map
        return keywords

    def _further_tags(self) -> list[Tag]:
        about = self.image.description
        if self.image.native and about.scaling:
            tags = geo.with_new_scale(self.image.native.tags, about.values, self.image.sample_count)
        elif self.image.native:
            tags = list(self.image.native.tags)
        else:
            tags = geo.value_tags(about.values, self.image.sample_count)
        if about.orientation != 1:
            tags.append(Tag(ORIENTATION, kind=SHORT, length=1, value=about.orientation, is_for_first_page=False))
        markers = about.markers.held_by(self.dtype)
        if markers:
            tags.append(Tag(NO_DATA, kind=TEXT, length=0, value=repr(markers[0])))
        if self.dialect is Dialect.IMAGEJ:
            _, metadata = self._for_imagej()
            tags += imagej.binary_tags(self.tifffile, metadata)
        return tags

    def holds_markers(self) -> bool:
        """Return whether the nodata tag, which holds one value, covers all markers.

        They may differ from it by rounding.
        """
        markers = self.image.description.markers
        if not markers.held_by(self.dtype):
            return False
        first, *others = markers.values
        for each in others:
            if not isinstance(each, float) or not math.isclose(each, first, rel_tol=1e-5):
                return False
        return True

    def _photometric(self) -> int:
        found = _PHOTOMETRICS.get(self.image.colour, _GREY)
        if self.packing.has_signed_colours:
            found = CIELAB
        if _COLOUR_COUNTS.get(found, 1) > self.image.sample_count:
            return _GREY
        return found

    def _colour_count(self) -> int:
        return _COLOUR_COUNTS.get(self._photometric(), 1)

    def profile(self) -> bytes:
        """The colour profile, if it fits."""
        return self.image.description.profile_for(self._colour_count())

    def _extra_samples(self) -> list[int]:
        """The kind of each sample beyond the colours."""
        numbers = range(self._colour_count(), self.image.sample_count)
        native = self.image.native
        if native and len(native.extra_samples) == len(numbers):
            return list(native.extra_samples)
        kinds = [_UNSPECIFIED] * len(numbers)
        for n in set(numbers).intersection(self.image.description.alpha):
            kinds[n - numbers.start] = _ALPHA
        return kinds

    def resolution(self) -> Keywords:
        """Return tifffile's keywords for the pixel size, or none if that is unknown or does not fit the tags."""
        native = self.image.native
        if native and self._keeps_own_resolution():
            return native.resolution
        y, x = self.image.page_axes
        if self.dialect is Dialect.IMAGEJ or x.unit == y.unit == "inch":
            unit = NO_UNIT if self.dialect is Dialect.IMAGEJ else INCH
            width = abs(x.spacing or 0)
            height = abs(y.spacing or 0)
        else:
            unit = CENTIMETRE
            width = 100 * (x.metres or 0)
            height = 100 * (y.metres or 0)
        if all(2**-31 < size < 2**31 for size in (width, height)):
            return {"resolution": [1 / width, 1 / height], "resolutionunit": unit}
        if native and self.dialect is not Dialect.IMAGEJ:
            return native.resolution
        return {}

    def _keeps_own_resolution(self) -> bool:
        """Whether the input's tags mean the same here."""
        native = self.image.native
        if native is None:
            return False
        if native.is_geo:
            return True
        if native.imagej is not None:
            return self.dialect is Dialect.IMAGEJ and self.image.alike is not None
        return self.dialect is not Dialect.IMAGEJ and native.resolution.get("resolutionunit", NO_UNIT) != NO_UNIT

    def _for_imagej(self) -> tuple[str, imagej.Metadata]:
        """Return ImageJ's letters for the axes, and its metadata."""
        image = self.image
        roles = imagej.roles_for(image.axes, self.dtype, is_rgb=True) or ""
        if image.alike and image.alike.imagej is not None:
            metadata = image.alike.imagej
        else:
            metadata = imagej.calibration(image.axes, roles, image.shape, image.description.channel_names)
        if image.description.scaling:
            metadata = imagej.rescaled(metadata, image.description.scaling, self.dtype)
        return roles, metadata

    def _ome_xml(self, provenance: Provenance) -> str:
        image = self.image
        document = image.alike.ome if image.alike else None
        if self.dtype.name not in ome.TYPES or not (document or ome.roles_for(image.axes)):
            raise InputError(
                f"OME-TIFF cannot hold {self.dtype} of shape {image.shape}, with axes {image.full_roles}; "
                "an output that ends in .h5 can"
            )
        pages = self.packing.pages(self.dtype)
        if document is None:
            names = image.description.channel_names
            document = ome.created(self.tifffile, image.axes, image.shape, pages.stored_shape, names)
        return ome.rewritten(document, pages.count, self.dtype, provenance)

    def _json(self, provenance: Provenance) -> str:
        """tifffile's own kind of description."""
        image = self.image
        content: dict[str, object] = {}
        if not self.packing.has_further_pages:  # which tifffile would take for parts of that shape
            content = {"shape": image.full_shape, "axes": self._letters()}
        if image.alike:
            content |= image.alike.notes
        content["tvstokes"] = provenance
        return json.dumps(content)

    def _letters(self) -> str:
        """Return tifffile's letter for every axis, including those of length one."""
        image = self.image
        if image.alike:
            return image.alike.axes
        in_file = iter(image.roles)
        letters = ""
        for size, role in zip(image.full_shape, image.full_roles, strict=True):
            if size > 1 or role in "YX":
                role = next(in_file)
            letters += role
        return letters
