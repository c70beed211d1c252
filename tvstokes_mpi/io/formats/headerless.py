"""Files with nothing but pixels, such as a scanner's `.vol` or `.raw`. The option `raw` says what they hold."""

import math
from contextlib import ExitStack
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.files import OpenFile
from tvstokes_mpi.io.disk.raw import RawArray
from tvstokes_mpi.io.formats.base import Format
from tvstokes_mpi.io.image.description import Description, by_roles
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.options.raw_layout import RawLayout

ENDINGS = (".vol", ".raw")


def _open(path: Path, options: Options, files: ExitStack) -> Stored:
    assert options.raw
    if not path.is_file():
        raise InputError(f"--raw is for a single file, and {path} is none")
    layout = RawLayout.parse(options.raw)
    file = files.enter_context(OpenFile.for_reading(path))
    needed = layout.offset + math.prod(layout.shape) * layout.dtype.itemsize
    if file.size() != needed:
        message = f"--raw {options.raw} takes {needed} bytes, but {path} has {file.size()}"
        extra = file.size() - needed
        if 0 < extra < math.prod(layout.shape[-2:]) * layout.dtype.itemsize:
            message += f"; if it has a header, end the value in offset={layout.offset + extra}"
        raise InputError(message)
    pixels = RawArray(file, layout.offset, layout.shape, layout.dtype)
    return Stored(pixels, str(path), Description(by_roles("ZYX"[-len(layout.shape) :])), order="C")


FORMAT = Format(name="raw", endings=(), recognises=lambda path, start: False, open=_open, writer=None)
