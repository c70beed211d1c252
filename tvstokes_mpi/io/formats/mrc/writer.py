"""Writing an MRC file, with the input's header if it has one."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.failures import require
from tvstokes_mpi.io.formats.base import FORMAT_VERSION, Outcome, Writer
from tvstokes_mpi.io.formats.mrc.reader import IMOD_AT, IMOD_STAMP, Native
from tvstokes_mpi.io.image import features
from tvstokes_mpi.io.image.description import Axis
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.version import __version__

_TYPES = tuple(map(np.dtype, ("int8", "int16", "uint16", "float16", "float32")))
_ANGSTROM = 1e-10
_UNKNOWN_STATISTICS = 0, -1, -2, -1
_IMAGES, _VOLUME, _VOLUMES = 0, 1, 401  # space groups
_LABELS = 10
_VERSION, _VERSION_WITH_FLOAT16 = 20140, 20141


class MrcWriter(Writer):
    """Lays out an MRC file: the header, any extended header of the input's, and the pixels."""

    may_widen = True
    needs_statistics = True

    def __init__(self, target: Path, stack: Stack, options: Options) -> None:
        super().__init__(target, stack, options)
        self._mrcfile = require("mrcfile", f"writing {target}")
        about = self.description
        self._native = about.native if isinstance(about.native, Native) else None
        if stack.dtype in _TYPES:
            self.dtype = stack.dtype
        elif stack.dtype == np.uint8:
            self.dtype = np.dtype("uint16")
        else:
            self.dtype = np.dtype("float32")
        if options.output_dtype and np.dtype(options.output_dtype) not in _TYPES:
            raise InputError(f"MRC cannot hold {options.output_dtype}, only {', '.join(map(str, _TYPES))}")
        self.order = []
        for axis, size in enumerate(stack.axes.shape):
            if size > 1 or about.roles[axis] in "YX":
                self.order.append(axis)
        if len(self.order) > 4 or any(about.roles[axis] in "CS" for axis in self.order[-2:]):
            raise InputError(
                f"MRC holds up to 4 axes, and no channels within a pixel; {stack.name} has shape {stack.axes.shape}"
            )
        self._axes = [about.axes[axis] for axis in self.order]

    def stored_type(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        """Return `dtype` in the input's byte order.

        The extended header is copied, and cannot be swapped without its layout.
        """
        return dtype.newbyteorder(self._native.header.mode.dtype.byteorder) if self._native else dtype

    def kept(self, dtype: np.dtype[Any]) -> Iterator[str]:
        if self._native:
            yield from (*self.description.extras, features.ORIGIN, features.FALLING_AXIS)
        elif all(axis.metres and not axis.falls for axis in self._axes if axis.origin):
            yield features.ORIGIN
        yield from (features.spacing_of(axis) for axis in self._axes[-3:] if axis.metres)
        if all(axis.role in "QZYX" for axis in self._axes):
            yield features.AXIS_KINDS

    def lay_out(self, outcome: Outcome) -> tuple[Draft, dict[str, int]]:
        utils = self._mrcfile.utils
        if self._native:
            header = self._native.header.copy()
            extended = self._native.extended
        else:
            header = self._new_header()
            extended = b""
        header.mode = utils.mode_from_dtype(outcome.dtype)
        header.map = b"MAP "
        header.machst = utils.machine_stamp_from_byte_order(header.mode.dtype.byteorder)
        if header.nversion != _VERSION or outcome.dtype == np.float16:
            header.nversion = _VERSION_WITH_FLOAT16
        found = outcome.statistics
        header.dmin, header.dmax, header.dmean, header.rms = _UNKNOWN_STATISTICS
        if found.count:
            header.dmin = found.low
            header.dmax = found.high
            header.dmean = found.mean
            header.rms = math.sqrt(found.variance)
        labels = [label for label in header.label if label.strip()][: _LABELS - 1]
        labels.append(f"Denoised by tvstokes_mpi {__version__}, output format {FORMAT_VERSION}".encode())
        header.label = labels + [b""] * (_LABELS - len(labels))
        header.nlabl = len(labels)
        content = bytearray(header.tobytes())
        stamp_and_flags = np.frombuffer(content, header.mode.dtype, 2, IMOD_AT)
        if outcome.dtype == np.int8 and stamp_and_flags[0] == IMOD_STAMP:
            stamp_and_flags[1] |= 1  # our bytes are signed, whatever the input's were
        draft = Draft(bytes(content) + extended)
        draft.truncate(draft.tell() + math.prod(self.shape) * outcome.dtype.itemsize)
        return draft, {"denoised": draft.tell()}

    def _new_header(self) -> Any:
        header = np.zeros((), self._mrcfile.dtypes.HEADER_DTYPE).view(np.recarray)
        depth, height, width = (1, *self.shape)[-3:]
        z, y, x = (Axis(), *self._axes)[-3:]
        if len(self.shape) == 4:
            header.ispg = _VOLUMES
        elif z.role == "Z" or z.metres:
            header.ispg = _VOLUME
        else:
            header.ispg = _IMAGES
            depth = 1
        header.nx = header.mx = width
        header.ny = header.my = height
        header.nz = math.prod(self.shape[:-2])
        header.mz = depth
        header.mapc, header.mapr, header.maps = 1, 2, 3
        header.cellb = 90, 90, 90
        for name, axis in zip("xyz", (x, y, z), strict=True):
            if axis.metres and axis.spacing:
                header.cella[name] = header[f"m{name}"] * axis.metres / _ANGSTROM
                header.origin[name] = axis.origin * axis.metres / abs(axis.spacing) / _ANGSTROM
        return header
