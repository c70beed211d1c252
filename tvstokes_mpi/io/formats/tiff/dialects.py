"""Which kind of TIFF an output is: the input's, or else the plainest that holds what the input said."""

from enum import Enum, auto
from typing import Any

import numpy as np

from tvstokes_mpi.io.formats.tiff import imagej, ome
from tvstokes_mpi.io.formats.tiff.arrangement import Arrangement

_CLASSIC_LIMIT = 2**32 - 2**26  # bytes of pixels, leaving room for the tags
_PAGE_BYTES = 256  # of tags


class Dialect(Enum):
    """A kind of TIFF."""

    PLAIN = auto()  # GeoTIFF too
    IMAGEJ = auto()
    OME = auto()


def choose(image: Arrangement, dtype: np.dtype[Any]) -> Dialect:
    """The dialect for pixels of this type."""
    alike = image.alike
    if image.is_named_ome or (alike and alike.ome):
        return Dialect.OME
    was_imagej = alike is not None and alike.imagej is not None
    if not was_imagej and not _needs_a_dialect(image):
        return Dialect.PLAIN
    if imagej.roles_for(image.axes, dtype, is_rgb=image.colour == "RGB") and (alike or not is_big(image, dtype)):
        return Dialect.IMAGEJ
    if ome.roles_for(image.axes) and dtype.name in ome.TYPES:
        return Dialect.OME
    return Dialect.PLAIN


def _needs_a_dialect(image: Arrangement) -> bool:
    """Whether a plain TIFF would lose something that another kind could hold."""
    if not image.roles.strip("S").endswith("YX") or (image.native and image.native.is_geo):
        return False
    if holds_channel_names(image, Dialect.IMAGEJ):
        return True
    if any(axis.spacing for axis in image.axes if axis.role not in "YX"):
        return True
    return image.description.colour == "channels" and not image.native


def holds_channel_names(image: Arrangement, dialect: Dialect) -> bool:
    """Whether there is a name for each channel. OME has a channel even where there is no such axis."""
    counts = [size for size, axis in zip(image.shape, image.axes, strict=True) if axis.role == "C"]
    if not counts and dialect is Dialect.OME:
        counts = [1]
    return len(image.description.channel_names) in counts


def is_big(image: Arrangement, dtype: np.dtype[Any]) -> bool:
    """Whether the file may outgrow a classic TIFF."""
    growth = 1.01
    if image.native and image.native.overviews:
        growth = 1.4
    pages = image.size // image.plane_size
    return image.size * growth * dtype.itemsize + pages * _PAGE_BYTES > _CLASSIC_LIMIT
