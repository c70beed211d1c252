"""MRC, the format of electron microscopy. mrcfile reads its header and defines it; the pixels lie plainly behind."""

from tvstokes_mpi.io.formats.base import Format
from tvstokes_mpi.io.formats.mrc.reader import open_image, recognises
from tvstokes_mpi.io.formats.mrc.writer import MrcWriter

_ENDINGS = (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali", ".ccp4")
FORMAT = Format("MRC", _ENDINGS, recognises, open_image, MrcWriter)
