"""Deflate, by the fastest library that is installed. All of them make and read the same kind of stream."""

import gzip
import importlib
import zlib
from functools import cache
from typing import Any

LEVEL = 4  # zlib's, which files give as theirs

_ISAL_LEVEL, _LIBDEFLATE_LEVEL = 2, 4
# ISA-L finds fewer repeats than the others. That costs under 5% on pixels that shrink no further than to this share
# of their size, and up to 15% on those that do.
_LEAST_ISAL_SHARE = 0.55


@cache
def _installed(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def compress(data: bytes) -> bytes:
    """Deflate with zlib's wrapper, as TIFF and HDF5 want it."""
    if isal := _installed("isal.isal_zlib"):
        packed = bytes(isal.compress(data, _ISAL_LEVEL))
        if len(packed) >= _LEAST_ISAL_SHARE * len(data):
            return packed
    if codecs := _installed("imagecodecs"):
        return bytes(codecs.deflate_encode(data, level=_LIBDEFLATE_LEVEL))
    return zlib.compress(data, LEVEL)


def compress_as_gzip(data: bytes) -> bytes:
    """Deflate with gzip's wrapper, as Zarr wants it."""
    header = gzip.compress(b"", mtime=0)[:10]
    stream = compress(data)[2:-4]
    return header + stream + zlib.crc32(data).to_bytes(4, "little") + (len(data) % 2**32).to_bytes(4, "little")


def decompress(packed: bytes) -> bytes:
    """The reverse of `compress`."""
    library = _installed("isal.isal_zlib") or zlib
    return bytes(library.decompress(packed))
