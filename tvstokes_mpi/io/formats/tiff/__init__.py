"""TIFF and BigTIFF, through tifffile: plain, ImageJ's, OME-TIFF and GeoTIFF."""

from tvstokes_mpi.io.formats.base import Format, begins_with
from tvstokes_mpi.io.formats.tiff.reader import list_images, open_image
from tvstokes_mpi.io.formats.tiff.writer import TiffWriter

FORMAT = Format(
    name="TIFF",
    endings=(".tif", ".tiff", ".btf", ".tf8"),
    recognises=begins_with(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    open=lambda path, options, files: open_image(path, options.series, files),
    writer=TiffWriter,
    choices=("series",),
    list_images=list_images,
)
