"""JPEG, through Pillow. It is decoded whole, and never written."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.io.failures import check_whole, require
from tvstokes_mpi.io.formats.base import Format, begins_with
from tvstokes_mpi.io.image.description import Description, by_roles
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options.options import Options

_ORIENTATION, _RESOLUTION = 274, 282  # tags of EXIF
_TRANSPOSING = range(5, 9)  # orientations
# By how a segment begins.
_USED = (b"JFIF", b"Exif", b"ICC_PROFILE", b"Adobe")
_NAMES = {b"MPF": "further pictures in the file", b"http://ns.adobe.com/x": "XMP"}


def _open(path: Path, options: Options, files: ExitStack) -> Stored:
    """Decode a JPEG and turn it upright, since not every output format has an orientation tag."""
    jpeg = require("PIL.JpegImagePlugin", f"reading {path}", "pillow")
    operations = require("PIL.ImageOps", f"reading {path}", "pillow")
    with jpeg.JpegImageFile(path) as picture:  # `Image.open` would refuse a large one whatever the memory
        check_whole(path, 3 * 4 * picture.width * picture.height)  # Pillow copies it twice
        upright = operations.exif_transpose(picture)
        if upright.mode == "L":
            about = Description(by_roles("YX"))
        else:
            about = Description(by_roles("YXS"), colour="RGB")
            upright = upright.convert("RGB")
        pixels = np.asarray(upright)
        _add_resolution(about, picture)
        about.compressed = True
        about.dropped = _other_segments(picture)
        about.profile = picture.info.get("icc_profile") or b""
    return Stored(pixels, str(path), about, resident=pixels.nbytes)


def _add_resolution(about: Description, picture: Any) -> None:
    exif = picture.getexif()
    if not picture.info.get("jfif_unit") and _RESOLUTION not in exif:  # Pillow would make one up
        return
    roles = "YX" if exif.get(_ORIENTATION, 1) in _TRANSPOSING else "XY"
    for role, dots in zip(roles, map(float, picture.info.get("dpi", (0, 0))), strict=True):
        if dots:
            about.set_spacings({role: (1 / dots, "inch")})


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


FORMAT = Format(
    name="JPEG", endings=(".jpg", ".jpeg"), recognises=begins_with(b"\xff\xd8\xff"), open=_open, writer=None
)
