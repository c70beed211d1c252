"""NumPy's `.npy` files."""

import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.disk.files import OpenFile
from tvstokes_mpi.io.disk.raw import RawArray
from tvstokes_mpi.io.formats.base import Format, Outcome, Writer, begins_with
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options.options import Options


def _open(path: Path, options: Options, files: ExitStack) -> Stored:
    with path.open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, by_columns, dtype = np.lib.format.read_array_header_2_0(file)
        offset = file.tell()
    if dtype.hasobject:
        raise InputError(f"{path} holds Python objects; an image needs real numbers")
    array = RawArray(files.enter_context(OpenFile.for_reading(path)), offset, shape, dtype, by_columns).checked()
    return Stored(array, str(path), order="F" if by_columns else "C")


class _Writer(Writer):
    def lay_out(self, outcome: Outcome) -> tuple[Draft, dict[str, int]]:
        header = {"descr": outcome.dtype.str, "fortran_order": False, "shape": self.shape}
        draft = Draft()
        np.lib.format.write_array_header_1_0(draft, header)
        draft.truncate(draft.tell() + math.prod(self.shape) * outcome.dtype.itemsize)
        return draft, {"denoised": draft.tell()}


FORMAT = Format(name="NPY", endings=(".npy",), recognises=begins_with(b"\x93NUMPY"), open=_open, writer=_Writer)
