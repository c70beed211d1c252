"""MRC, the format of electron microscopy. mrcfile reads its header and defines it; the pixels lie plainly behind."""

from tvstokes_mpi.io.formats.base import Format
from tvstokes_mpi.io.formats.mrc.reader import open_image, recognises
from tvstokes_mpi.io.formats.mrc.writer import MrcWriter

FORMAT = Format(
    name="MRC",
    endings=(".mrc", ".mrcs", ".map", ".rec", ".st", ".ali", ".ccp4"),
    recognises=recognises,
    open=open_image,
    writer=MrcWriter,
)
