"""MRC, the format of electron microscopy. mrcfile reads its header and defines it; the pixels lie plainly behind."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.disk.files import OpenFile
from tvstokes_mpi.io.disk.raw import RawArray
from tvstokes_mpi.io.failures import require
from tvstokes_mpi.io.formats.base import FORMAT_VERSION, Format, Outcome, Writer
from tvstokes_mpi.io.image.description import Axis, Description, spacing_name
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options import Options
from tvstokes_mpi.version import __version__

_TYPES = tuple(map(np.dtype, ("int8", "int16", "uint16", "float16", "float32")))
_HEADER_BYTES, _ANGSTROM = 1024, 1e-10
_IMOD_STAMP, _IMOD_AT = 1146047817, 152  # IMOD's flags follow it, and their lowest bit says that bytes are signed
_UNKNOWN_STATISTICS = 0, -1, -2, -1
_VOLUME, _VOLUMES = 1, 401  # space groups; that of a stack of images is 0


@dataclass
class _Native:
    header: Any
    extended: bytes


def _open(path: Path, options: Options, files: ExitStack) -> Stored:
    mrcfile = require("mrcfile", f"reading {path}")
    with warnings.catch_warnings(action="ignore"), mrcfile.open(path, permissive=True, header_only=True) as file:
        header = file.header.copy()
    try:
        dtype = mrcfile.utils.data_dtype_from_header(header)
    except ValueError:
        raise InputError(f"{path} is no MRC file, or has a mode that mrcfile does not read ({header.mode})") from None
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_AT)
    dtype = np.dtype("u1") if dtype == "i1" and stamp == _IMOD_STAMP and not flags & 1 else dtype
    shape, offset = mrcfile.utils.data_shape_from_header(header), _HEADER_BYTES + int(header.nsymbt)
    raw = files.enter_context(OpenFile.for_reading(path))
    array = RawArray(raw, offset, shape, dtype).checked()
    native = _Native(header, raw.get(0, offset)[_HEADER_BYTES:])

    axes, mapping = [Axis()], [int(header[name]) for name in ("maps", "mapr", "mapc")]
    for role, n in zip("ZYX", mapping if sorted(mapping) == [1, 2, 3] else (3, 2, 1), strict=True):
        name = "xyz"[n - 1]
        size, origin = float(header.cella[name]) / (int(header[f"m{name}"]) or math.inf), float(header.origin[name])
        axes.append(Axis(role).spaced(float(f"{size:.7g}"), "angstrom", origin))
    if header.ispg == 0:
        axes[1] = Axis()
    about = Description(
        tuple(axes[-len(shape) :]), native=native, extras=["MRC's extended header"] * bool(header.nsymbt)
    )
    return Stored(array, str(path), about, order="C")


class _Writer(Writer):
    may_widen = needs_statistics = True

    def __init__(self, target: Path, stack: Stack, options: Options) -> None:
        super().__init__(target, stack, options)
        self._mrcfile, about = require("mrcfile", f"writing {target}"), self.description
        self._native = about.native if isinstance(about.native, _Native) else None
        self.dtype = stack.dtype if stack.dtype in _TYPES else np.dtype("uint16" if stack.dtype == "u1" else "float32")
        if options.output_dtype and np.dtype(options.output_dtype) not in _TYPES:
            raise InputError(f"MRC cannot hold {options.output_dtype}, only {', '.join(map(str, _TYPES))}")
        self.order = [axis for axis, size in enumerate(stack.axes.shape) if size > 1 or about.roles[axis] in "YX"]
        if len(self.order) > 4 or any(about.roles[axis] in "CS" for axis in self.order[-2:]):
            raise InputError(
                f"MRC holds up to 4 axes, and no channels within a pixel; {stack.name} has shape {stack.axes.shape}"
            )
        self._axes = [about.axes[axis] for axis in self.order]

    def stored_type(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        """The extended header has the input's byte order, and only its makers know its layout."""
        return dtype.newbyteorder(self._native.header.mode.dtype.byteorder) if self._native else dtype

    def kept(self, dtype: np.dtype[Any]) -> Iterator[str]:
        if self._native:
            yield from (*self.description.extras, "the origin")
        elif all(axis.metres for axis in self._axes if axis.origin):
            yield "the origin"
        yield from (spacing_name(axis) for axis in self._axes[-3:] if axis.metres)
        yield from ["the kinds of the axes"] * all(axis.role in "QZYX" for axis in self._axes)

    def lay_out(self, outcome: Outcome) -> tuple[Draft, dict[str, int]]:
        utils, native = self._mrcfile.utils, self._native
        header = native.header.copy() if native else self._new_header()
        header.mode, header.map = utils.mode_from_dtype(outcome.dtype), b"MAP "
        header.machst = utils.machine_stamp_from_byte_order(header.mode.dtype.byteorder)
        header.nversion = 20141 if header.nversion != 20140 or outcome.dtype == "f2" else 20140
        found = outcome.statistics
        header.dmin, header.dmax, header.dmean, header.rms = _UNKNOWN_STATISTICS
        if found.count:
            header.dmin = found.low
            header.dmax = found.high
            header.dmean = found.mean
            header.rms = math.sqrt(found.variance)
        labels = [label for label in header.label if label.strip()][:9]
        labels.append(f"Denoised by tvstokes_mpi {__version__}, output format {FORMAT_VERSION}".encode())
        header.label, header.nlabl = labels + [b""] * (10 - len(labels)), len(labels)
        draft = Draft(header.tobytes() + (native.extended if native else b""))
        draft.truncate(draft.tell() + math.prod(self.shape) * outcome.dtype.itemsize)
        return draft, {"denoised": draft.tell()}

    def _new_header(self) -> Any:
        header = np.zeros((), self._mrcfile.dtypes.HEADER_DTYPE).view(np.recarray)
        depth, height, width = (1, *self.shape)[-3:]
        z, y, x = (Axis(), *self._axes)[-3:]
        header.ispg = _VOLUMES if len(self.shape) == 4 else _VOLUME * (z.role == "Z" or bool(z.metres))
        header.nx, header.ny, header.nz = width, height, math.prod(self.shape[:-2])
        header.mx, header.my, header.mz = width, height, depth if header.ispg else 1
        header.mapc, header.mapr, header.maps, header.cellb = 1, 2, 3, (90, 90, 90)
        for name, axis in zip("xyz", (x, y, z), strict=True):
            if axis.metres and axis.spacing:
                header.cella[name] = header[f"m{name}"] * axis.metres / _ANGSTROM
                header.origin[name] = axis.origin * axis.metres / abs(axis.spacing) / _ANGSTROM
        return header


_ENDINGS = (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali", ".ccp4")
FORMAT = Format("MRC", _ENDINGS, lambda path, start: start[208:212] in (b"MAP ", b"MAP\0"), _open, _Writer)
