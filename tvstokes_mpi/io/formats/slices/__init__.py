"""A folder or a pattern of TIFF files, each a slice of one stack."""

from tvstokes_mpi.io.formats.base import Format
from tvstokes_mpi.io.formats.slices.reader import list_images, open_slices
from tvstokes_mpi.io.formats.slices.writer import SlicesWriter

FORMAT = Format(
    name="a folder of slices",
    endings=(),
    recognises=lambda path, start: not start,
    open=open_slices,
    writer=SlicesWriter,
    choices=("series",),
    list_images=list_images,
)
