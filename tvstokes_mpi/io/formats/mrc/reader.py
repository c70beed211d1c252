"""Opening an MRC file, which may be gzipped."""

import gzip
import io
import math
import zlib
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.files import OpenFile
from tvstokes_mpi.io.disk.raw import RawArray
from tvstokes_mpi.io.failures import check_whole, require, without_warnings
from tvstokes_mpi.io.image import signs
from tvstokes_mpi.io.image.arrays import Readable, viewed_as
from tvstokes_mpi.io.image.description import Axis, Description
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options.options import Options

_HEADER_BYTES = 1024
_EXTENDED_LENGTH = slice(92, 96)  # the bytes of the field nsymbt
_GZIP = b"\x1f\x8b"
IMOD_STAMP, IMOD_AT = 1146047817, 152  # IMOD's flags follow it, and their lowest bit says that bytes are signed
_SAMPLED_ROWS = 64
_AT_ONCE = 1 << 24  # bytes that are unpacked


@dataclass
class Native:
    """The headers of an MRC input, which an MRC output keeps."""

    header: Any
    extended: bytes


def recognises(path: Path, start: bytes) -> bool:
    """Whether a file is MRC, gzipped or not."""
    if start.startswith(_GZIP):
        if path.with_suffix("").suffix.lower() in (".mrc", ".mrcs", ".map", ".rec"):
            return True
        with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
            start = file.read(_HEADER_BYTES)
    return start[208:212] in (b"MAP ", b"MAP\0")


def open_image(path: Path, options: Options, files: ExitStack) -> Stored:
    """Open an MRC file."""
    mrcfile = require("mrcfile", f"reading {path}")
    raw = files.enter_context(OpenFile.for_reading(path))
    is_gzipped = raw.get(0, len(_GZIP)) == _GZIP
    header = _header(path, is_gzipped)
    try:
        dtype = mrcfile.utils.data_dtype_from_header(header)
    except ValueError:
        raise InputError(f"{path} is no MRC file, or has a mode that mrcfile does not read ({header.mode})") from None
    shape = mrcfile.utils.data_shape_from_header(header)
    if header.nsymbt < 0:
        raise InputError(f"{path} is damaged: its extended header has a negative length")
    offset = _HEADER_BYTES + int(header.nsymbt)

    if is_gzipped:
        start, values = _unpacked(path, offset, shape, dtype)
        stored = Stored(values, str(path), resident=values.nbytes)
    else:
        stored = Stored(RawArray(raw, offset, shape, dtype).checked(), str(path), order="C")
        start = raw.get(0, offset)
    stored.description = Description(_axes(header)[-len(shape) :], native=Native(header, start[_HEADER_BYTES:]))
    if header.nsymbt:
        stored.description.extras.append("MRC's extended header")
    if any(label.strip() and b"tvstokes_mpi" not in label for label in header.label):
        stored.description.extras.append("MRC's labels")
    if dtype.kind == "i":
        _choose_sign(stored, header)
    return stored


def _header(path: Path, is_gzipped: bool) -> Any:
    """Return the main header, in the byte order that mrcfile finds.

    mrcfile is not shown the length of the extended header. It would allocate that unchecked, up to 2 GiB.
    """
    with gzip.open(path) if is_gzipped else path.open("rb") as file:
        stored = file.read(_HEADER_BYTES)
    shown = bytearray(stored)
    shown[_EXTENDED_LENGTH] = bytes(4)
    interpreter = require("mrcfile.mrcinterpreter", f"reading {path}").MrcInterpreter
    with without_warnings():
        dtype = interpreter(io.BytesIO(shown), permissive=True, header_only=True).header.dtype
    return np.frombuffer(stored, dtype).reshape(()).view(np.recarray).copy()


def _unpacked(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[bytes, np.ndarray]:
    """The headers and all pixels. A gzip stream cannot be read in part."""
    check_whole(path, math.prod(shape) * dtype.itemsize, remedy="unpack it with gunzip --keep, and name the result")
    values = np.empty(shape, dtype)
    content = values.reshape(-1).view(np.uint8)
    with gzip.open(path) as file:
        file.seek(offset)
        for first in range(0, len(content), _AT_ONCE):
            part = content[first : first + _AT_ONCE]
            if file.readinto(part.data) < len(part):
                raise EOFError("it ends within its pixels")
        file.read(1)  # at the end, gzip compares its checksum
        file.seek(0)
        start = file.read(offset)  # last, since only now is it sure that the file is as long as that
    return start, values


def _axes(header: Any) -> tuple[Axis, ...]:
    """Four axes, as a stack of volumes has them. Any other file has the last of these."""
    mapping = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    if sorted(mapping) != [1, 2, 3]:
        mapping = [3, 2, 1]
    axes = [Axis()]
    for role, n in zip("ZYX", mapping, strict=True):
        name = "xyz"[n - 1]
        intervals = int(header[f"m{name}"])
        size = float(header.cella[name]) / intervals if intervals else 0.0
        axes.append(Axis(role).spaced(float(f"{size:.7g}"), "angstrom", float(header.origin[name])))
    if header.ispg == 0:  # a stack of images
        axes[1] = Axis()
    return tuple(axes)


def _choose_sign(stored: Stored, header: Any) -> None:
    """Decide whether the values are unsigned.

    The standard says that modes 0 and 1 are signed, but many programs ignore that.
    """
    array = stored.array
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, IMOD_AT)
    limit = np.iinfo(array.dtype).max
    if array.dtype.itemsize == 1 and stamp == IMOD_STAMP:
        is_unsigned = not flags & 1
    elif 0 <= header.dmin <= header.dmax and limit < header.dmax <= 2 * limit + 1:
        is_unsigned = True
    else:
        is_unsigned = signs.seem_unsigned(_sample(array))
        if is_unsigned:
            stored.cautions.append(f"the values of {stored.name} are read as unsigned, since as signed ones they wrap")
    if is_unsigned:
        stored.array = viewed_as(array, signs.unsigned_type(array.dtype))


def _sample(array: Readable) -> np.ndarray:
    """Return some rows from all over the array."""
    *counts, width = array.shape
    numbers = np.unique(np.linspace(0, math.prod(counts) - 1, _SAMPLED_ROWS).astype(int))
    places = np.transpose(np.unravel_index(numbers, counts)).tolist()
    return np.array([array[(*place, slice(0, width))] for place in places])
