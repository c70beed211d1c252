"""NumPy's `.npy` files."""

import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.formats.base import Format, Outcome, Writer
from tvstokes_mpi.io.image.raw import RawArray
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options import Options


def _open(path: Path, options: Options, files: ExitStack) -> Stored:
    try:
        mapped = np.lib.format.open_memmap(path, "r")
    except ValueError as error:
        if "Python objects" in str(error):
            raise InputError(f"{path} holds Python objects; an image needs real numbers") from None
        raise
    by_columns = not mapped.flags.c_contiguous
    array = RawArray(path, mapped.offset, mapped.shape, mapped.dtype, "F" if by_columns else "C")
    tall = (1024, *[16] * (mapped.ndim - 1))  # wide tiles would touch a page for every pixel
    return Stored(array, str(path), chunks=tall if by_columns else None, is_encoded=by_columns and mapped.ndim > 2)


class _Writer(Writer):
    def lay_out(self, outcome: Outcome) -> tuple[Draft, dict[str, int]]:
        header = {"descr": outcome.dtype.str, "fortran_order": False, "shape": self.shape}
        np.lib.format.write_array_header_1_0(draft := Draft(), header)
        draft.truncate(draft.tell() + math.prod(self.shape) * outcome.dtype.itemsize)
        return draft, {"denoised": draft.tell()}


FORMAT = Format("NPY", (".npy",), lambda path, start: start.startswith(b"\x93NUMPY"), _open, _Writer)
