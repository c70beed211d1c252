"""TIFF and BigTIFF, through tifffile: plain, ImageJ's, OME-TIFF and GeoTIFF."""

from tvstokes_mpi.io.formats.base import Format
from tvstokes_mpi.io.formats.tiff.reader import list_images, open_image
from tvstokes_mpi.io.formats.tiff.writer import TiffWriter

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

FORMAT = Format(
    "TIFF",
    (".tif", ".tiff", ".btf", ".tf8"),
    lambda path, start: start.startswith(_SIGNATURES),
    lambda path, options, files: open_image(path, options.series, files),
    TiffWriter,
    ("series",),
    list_images,
)
