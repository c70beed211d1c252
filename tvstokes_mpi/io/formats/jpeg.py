"""JPEG, through Pillow. It is decoded whole, and never written."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.io.failures import check_whole, require
from tvstokes_mpi.io.formats.base import Format
from tvstokes_mpi.io.image.description import Description, by_roles
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options import Options

_ORIENTATION = 274
# By how a segment begins.
_USED = (b"JFIF", b"Exif", b"ICC_PROFILE", b"Adobe")
_NAMES = {b"MPF": "further pictures in the file", b"http://ns.adobe.com/x": "XMP"}


def _open(path: Path, options: Options, files: ExitStack) -> Stored:
    """Turned upright, since not every output has a tag to do that."""
    jpeg, operations = (require(f"PIL.{name}", f"reading {path}", "pillow") for name in ("JpegImagePlugin", "ImageOps"))
    with jpeg.JpegImageFile(path) as picture:  # `Image.open` would refuse a large one whatever the memory
        check_whole(path, 3 * 4 * picture.width * picture.height)  # Pillow copies it twice
        upright = operations.exif_transpose(picture)
        pixels = np.asarray(upright if upright.mode == "L" else upright.convert("RGB"))
        info, exif = picture.info, picture.getexif()
        axes = list(by_roles("YXS"[: pixels.ndim]))
        if info.get("jfif_unit") or 282 in exif:  # else Pillow makes up a resolution
            dots = info.get("dpi", (0, 0))[:: 1 if exif.get(_ORIENTATION, 1) in range(5, 9) else -1]
            axes[:2] = (axis.spaced(float(n) and 1 / float(n), "inch") for axis, n in zip(axes, dots, strict=False))
        dropped = _other_segments(picture)
    about = Description(tuple(axes), colour="RGB" * (pixels.ndim == 3), compressed=True, dropped=dropped)
    about.profile = info.get("icc_profile") or b""
    return Stored(pixels, str(path), about, resident=pixels.nbytes)


def _other_segments(picture: Any) -> list[str]:
    """The names of all that lies beside the pixels and is not used."""
    names = []
    if set(picture.getexif()) - {_ORIENTATION}:
        names.append("EXIF")
    for marker, content in picture.applist:
        if marker == "COM":
            names.append("the comment")
        elif not content.startswith(_USED):
            known = (name for start, name in _NAMES.items() if content.startswith(start))
            names.append(next(known, f"the JPEG segment {marker}"))
    return names


FORMAT = Format("JPEG", (".jpg", ".jpeg"), lambda path, start: start.startswith(b"\xff\xd8\xff"), _open, None)
