"""A GeoTIFF's overviews, and what makes it a Cloud-Optimised GeoTIFF (COG).

A COG has all its directories first, and then its tiles, from the smallest overview to the image. GDAL knows one by a
text behind the TIFF's header, which also promises that each tile lies between its size and a copy of its last bytes.
"""

from typing import Any

import numpy as np

from tvstokes_mpi.io.formats.container import once_per_file
from tvstokes_mpi.io.formats.tiff.opening import all_levels
from tvstokes_mpi.io.formats.tiff.pages import Pages
from tvstokes_mpi.io.formats.tiff.tags import GEOREFERENCING
from tvstokes_mpi.io.image.arrays import ChunkedArray, Readable
from tvstokes_mpi.io.image.regions import Region
from tvstokes_mpi.workspace import Array

NAME = "the lower pyramid levels"
COG_NAME = "the cloud-optimised layout"

_COG_LAYOUT = b"LAYOUT=IFDS_BEFORE_DATA\n"
_COG_PROMISES = b"BLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\nBLOCK_TRAILER=LAST_4_BYTES_REPEATED\n"
_COG_BODY = _COG_LAYOUT + _COG_PROMISES + b"KNOWN_INCOMPATIBLE_EDITION=NO\n "  # an editor needs the space for a YES
COG_TEXT = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%b" % (len(_COG_BODY), _COG_BODY)


def is_cog(file: Any) -> bool:
    """Whether a file declares itself a Cloud-Optimised GeoTIFF."""
    first = file.pages.first
    if not first.is_tiled:
        return False
    file.filehandle.seek(0)
    return _COG_LAYOUT in file.filehandle.read(min(first.offset, 2 * len(COG_TEXT)))


@once_per_file
def shapes_in(file: Any) -> list[tuple[int, int]]:
    """The rows and columns of each overview of a GeoTIFF, from the largest down."""
    first = file.pages.first
    if not any(code in first.tags for code in GEOREFERENCING) and not is_cog(file):
        return []
    shapes = set()
    for level in all_levels(file):
        page = level.keyframe
        fits = page.imagelength <= first.imagelength and page.imagewidth <= first.imagewidth
        if page.is_reduced and not page.is_mask and fits:
            shapes.add((page.imagelength, page.imagewidth))
    shapes.discard((first.imagelength, first.imagewidth))
    return sorted(shapes, reverse=True)


class EncodedMask(ChunkedArray):
    """A mask, or an overview of it, from a `larger` one. It is held in encoded segments, which are tiny."""

    def __init__(self, pages: Pages, larger: Readable) -> None:
        self.shape = pages.shape
        self.dtype = np.dtype(bool)
        self.grid = pages.grid
        self._pages = pages
        self.segments = [pages.encode(self._known(chunk, larger), chunk) for chunk in self.grid]

    def _known(self, chunk: Region, larger: Readable) -> Array:
        """Where all pixels of the larger one are known. Elsewhere an overview's mean holds what the mask hides."""
        edges = []
        for part, small, large in zip(chunk, self.shape, larger.shape, strict=True):
            edges.append(np.arange(part.start, part.stop + 1) * large // small)
        known = larger[tuple(slice(int(each[0]), int(each[-1])) for each in edges)] != 0
        if larger.shape != self.shape:
            for axis, each in enumerate(edges):
                known = np.logical_and.reduceat(known, each[:-1] - each[0], axis)
        return np.asarray(known)

    def read_chunk(self, chunk: Region) -> Array:
        return self._pages.decode(self.segments[self.grid.number_of(chunk)], chunk)
