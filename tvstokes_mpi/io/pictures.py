"""PNG and JPEG, which can only be decoded whole."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.formats import require
from tvstokes_mpi.io.stack import Axes, Stored
from tvstokes_mpi.machine import memory_limits, size_text
from tvstokes_mpi.workspace import Array

_PALETTE = 3
_CHANNELS = {0: 1, 2: 3, _PALETTE: 4, 4: 2, 6: 4}  # by PNG colour type


def _without_equal_colours(pixels: Array) -> Array:
    """The grey picture, with any alpha, where a palette has given all three colours the same values."""
    if not np.all(pixels[..., :1] == pixels[..., 1:3]):
        return pixels
    return pixels[..., 0] if pixels.shape[-1] == 3 else pixels[..., 2:]


def check_decodable(path: Path, size: int) -> None:
    """Refuse a file that must be decoded whole, into more bytes than there are."""
    if any(size > limit.room for limit in memory_limits()):
        raise InputError(f"{path} decodes to {size_text(size)}, more than the memory here; use HDF5 or tiled TIFF")


def _stored(pixels: Array, path: Path) -> Stored:
    channels = pixels.shape[2] if pixels.ndim == 3 else 1
    alpha = (channels - 1,) if channels in (2, 4) else ()
    return Stored(pixels, str(path), "YXC"[: pixels.ndim], alpha=alpha, rgb=channels >= 3, resident=pixels.nbytes)


def open_png(path: Path) -> Stored:
    """Through imagecodecs, since Pillow cuts 16-bit colour to 8 bits."""
    codecs = require("imagecodecs", f"reading {path}")
    data = path.read_bytes()
    width, height, bits, colour_type = struct.unpack(">IIBB", data[16:26])
    size = width * height * _CHANNELS[colour_type] * max(bits // 8, 1)
    if data[12:16] == b"IHDR":
        check_decodable(path, size)
    pixels = codecs.png_decode(data)
    return _stored(_without_equal_colours(pixels) if colour_type == _PALETTE else pixels, path)


def open_jpeg(path: Path) -> Stored:
    """Turned upright, since the output has no EXIF tag to do that."""
    image, operations = (require(f"PIL.{name}", f"reading {path}", "pillow") for name in ("Image", "ImageOps"))
    with image.open(path) as picture:
        check_decodable(path, 3 * 4 * picture.width * picture.height)  # Pillow copies it twice
        upright = operations.exif_transpose(picture)
        return _stored(np.asarray(upright if upright.mode == "L" else upright.convert("RGB")), path)


def check_png(axes: Axes, dtype: np.dtype[Any]) -> None:
    """Refuse what a PNG cannot hold."""
    require("imagecodecs", "writing PNG")
    if dtype not in (np.uint8, np.uint16):
        raise InputError(
            f"PNG cannot hold {dtype}: write a .tif, use --preview for a picture to look at, or, "
            "if the values are counts, pass --output-dtype uint8 or uint16"
        )
    if axes.count > 1 and (axes.channel is None or not axes.shape[axes.channel] == axes.count <= 4):
        raise InputError(f"PNG holds one picture of up to 4 channels, not shape {axes.shape}; write a .tif")


def encode_png(axes: Axes, pixels: Array) -> bytes:
    channels_last = np.moveaxis(pixels, (axes.y, axes.x), (0, 1)).reshape(*axes.plane_shape, *axes.counts)
    return bytes(require("imagecodecs", "writing PNG").png_encode(np.ascontiguousarray(channels_last)))
