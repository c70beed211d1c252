"""PNG, through imagecodecs, since Pillow cuts 16-bit colour to 8 bits. It is decoded and encoded whole."""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.failures import check_whole, require
from tvstokes_mpi.io.formats.base import Format, Outcome, Storage, Writer, begins_with
from tvstokes_mpi.io.image import features
from tvstokes_mpi.io.image.description import Description, by_roles
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.workspace import Array

_PALETTE = 3
_CHANNELS = {0: 1, 2: 3, _PALETTE: 4, 4: 2, 6: 4}  # by colour type
_HEADER_END = 33
_PER_METRE = b"\1"  # as the unit of the chunk pHYs
_LONGEST_SIDE = 1_000_000  # that libpng takes
_USED = (b"IHDR", b"PLTE", b"tRNS", b"iCCP", b"IEND", b"acTL", b"fcTL")
_COPIED = {b"gAMA": "gamma", b"cHRM": "gamma", b"cICP": "gamma", b"sRGB": "", b"pHYs": "", b"eXIf": "EXIF"}
_COPIED |= dict.fromkeys((b"tEXt", b"zTXt", b"iTXt"), "text")


class _Chunks(list[tuple[bytes, bytes]]):
    """The chunks of the input that the output gets as they are."""


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    offset = 8
    while offset + 8 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, offset)
        if kind != b"IDAT":
            yield kind, data[offset + 8 : offset + 8 + size]
        offset += size + 12


def _open(path: Path, options: Options, files: ExitStack) -> Stored:
    codecs = require("imagecodecs", f"reading {path}")
    data = path.read_bytes()
    chunks = list(_chunks(data))
    found = dict(chunks)
    width, height, bits, colour_type = struct.unpack_from(">IIBB", found[b"IHDR"])
    frames = int.from_bytes(found.get(b"acTL", b"")[:4])
    if frames > 1:
        raise InputError(f"{path} is an animation of {frames} frames, which tvstokes does not read; save it as a TIFF")
    if max(width, height) > _LONGEST_SIDE:
        raise InputError(f"{path} is {height} x {width}, and libpng has a limit of {_LONGEST_SIDE} pixels a side")
    check_whole(path, width * height * _CHANNELS[colour_type] * max(bits // 8, 1))
    pixels = codecs.png_decode(data)
    if colour_type == _PALETTE and np.all(pixels[..., :1] == pixels[..., 1:3]):  # it is grey
        pixels = pixels[..., 0] if pixels.shape[-1] == 3 else pixels[..., 2:]
    return Stored(pixels, str(path), _describe(chunks, pixels.shape), resident=pixels.nbytes)


def _describe(chunks: list[tuple[bytes, bytes]], shape: tuple[int, ...]) -> Description:
    found = dict(chunks)
    about = Description(by_roles("YXS"[: len(shape)]), compressed=True)
    channels = shape[2] if len(shape) == 3 else 1
    if channels >= 3:
        about.colour = "RGB"
    if channels in (2, 4):
        about.alpha = (channels - 1,)
    if found.get(b"pHYs", b"")[8:] == _PER_METRE:
        for role, count in zip("XY", struct.unpack(">IIx", found[b"pHYs"]), strict=True):
            if count:
                about.set_spacings({role: (1 / count, "m")})
    about.orientation = _orientation(found.get(b"eXIf", b""))
    with suppress(KeyError, zlib.error):
        about.profile = zlib.decompress(found[b"iCCP"].partition(b"\0")[2][1:])
    about.native = _Chunks(chunk for chunk in chunks if chunk[0] in _COPIED)
    for kind in found:
        if _COPIED.get(kind):
            about.extras.append(f"the PNG's {_COPIED[kind]}")
        elif kind not in _COPIED and kind not in _USED:
            about.dropped.append(f"the PNG chunk {kind.decode(errors='replace')}")
    return about


def _orientation(exif: bytes) -> int:
    order = "<" if exif.startswith(b"II") else ">"
    with suppress(struct.error):
        (start,) = struct.unpack_from(f"{order}I", exif, 4)
        for n in range(struct.unpack_from(f"{order}H", exif, start)[0]):
            tag, value = struct.unpack_from(f"{order}H6xH", exif, start + 2 + 12 * n)
            if tag == 274 and 1 <= value <= 8:
                return int(value)
    return 1


class _Writer(Writer):
    storage = Storage.WHOLE

    def __init__(self, target: Path, stack: Stack, options: Options) -> None:
        super().__init__(target, stack, options)
        self._codecs = require("imagecodecs", "writing PNG")
        self.dtype = stack.dtype
        self._refuse_what_does_not_fit(np.dtype(options.output_dtype or stack.dtype))
        axes = stack.axes
        self.order = [axes.y, axes.x, *(axis for axis in axes.others if axes.shape[axis] > 1)]
        self._profile = self.description.profile_for(3 if axes.count >= 3 else 1)
        self._per_metre = []
        for axis in (axes.x, axes.y):
            size = self.description.axes[axis].metres
            if size and 0.5 < 1 / size < 2**31:
                self._per_metre.append(round(1 / size))

    def _refuse_what_does_not_fit(self, dtype: np.dtype[Any]) -> None:
        axes = self.stack.axes
        about = self.description
        if dtype not in (np.uint8, np.uint16):
            raise InputError(
                f"PNG cannot hold {dtype}: write a .tif, use --preview for a picture to look at, or, "
                "if the values are counts, pass --output-dtype uint8 or uint16"
            )
        channels = 1 if axes.channel is None else axes.shape[axes.channel]
        if axes.count > min(channels, 4):
            raise InputError(f"PNG holds one picture of up to 4 channels, not shape {axes.shape}; write a .tif")
        has_several_greys = about.colour == "channels" and axes.count > 1 + len(about.alpha)
        if about.colour in ("CMYK", "Lab", "YCbCr") or has_several_greys:
            raise InputError(f"PNG holds only grey and RGB, and {self.stack.name} has {about.colour}; write a .tif")
        if max(self.stack.shape) > _LONGEST_SIDE:
            raise InputError(f"libpng has a limit of {_LONGEST_SIDE} pixels a side; write a .tif")
        size = 4 * math.prod(axes.shape) * dtype.itemsize
        check_whole(self.target, size)
        if self.options.memory and size > self.options.memory / 4:
            raise InputError(f"{self.target} would be encoded whole, which --memory does not allow; write a .tif")

    def kept(self, dtype: np.dtype[Any]) -> Iterator[str]:
        yield from (features.POLARITY, features.ORIENTATION, features.AXIS_KINDS)
        if self._profile:
            yield features.COLOUR_PROFILE
        if len(self._per_metre) == 2:
            yield features.PIXEL_SIZE
        if isinstance(self.description.native, _Chunks):
            yield from self.description.extras

    def dry_run(self, outcome: Outcome) -> str:
        """Return a digest of the metadata. The constructor has already refused all that PNG cannot hold."""
        return Draft(b"".join(kind + body for kind, body in self._ancillary())).digest()

    def encode_whole(self, pixels: Array) -> bytes:
        others = [axis for axis in range(pixels.ndim) if axis not in self.order]
        pixels = pixels.transpose(*others, *self.order).reshape(self.shape)
        about = self.description
        bits = about.bits or 8 * min(pixels.itemsize, self.stack.dtype.itemsize)
        top = 2**bits - 1
        if about.colour == "inverted":
            grey = pixels.reshape(*pixels.shape[:2], -1)[..., 0]
            np.subtract(top, np.minimum(grey, top), out=grey)
        if top < 255:
            pixels = np.rint(pixels * np.float32(255 / top)).astype(pixels.dtype)
        data = bytes(self._codecs.png_encode(np.ascontiguousarray(pixels)))
        added = b""
        for kind, body in self._ancillary():
            added += struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        return data[:_HEADER_END] + added + data[_HEADER_END:]

    def _ancillary(self) -> Iterator[tuple[bytes, bytes]]:
        about = self.description
        if self._profile:
            yield b"iCCP", b"ICC profile\0\0" + zlib.compress(self._profile)
        if isinstance(about.native, _Chunks):
            yield from about.native
            return
        if len(self._per_metre) == 2:
            yield b"pHYs", struct.pack(">IIB", *self._per_metre, 1)
        if about.orientation != 1:
            yield b"eXIf", struct.pack(">4sIHHHIH6x", b"MM\0*", 8, 1, 274, 3, 1, about.orientation)


FORMAT = Format(name="PNG", endings=(".png",), recognises=begins_with(b"\x89PNG"), open=_open, writer=_Writer)
