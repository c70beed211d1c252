"""Formats that we know but do not read, and how a user gets their pixels to us."""

import re
from dataclasses import dataclass
from pathlib import Path

_START = 1024  # bytes
_MOST_TRIED = 20  # files of a folder


@dataclass(frozen=True)
class Foreign:
    """A format that we recognise but do not read.

    `name` has its article. `start` is a pattern for a file's first bytes, and the `endings` count without those.
    """

    name: str
    start: bytes
    way_on: str
    endings: tuple[str, ...] = ()


def _by(package: str) -> str:
    return (
        f"open it with the Python package {package}, and give its array to tvstokes_mpi.denoise, "
        'as in the recipe "Any other format"'
    )


_BY_PILLOW = 'convert it to TIFF, as by python -c "from PIL import Image; Image.open({path!r}).save({tiff!r})"'
_DICOM = Foreign("a DICOM file", rb".{128}DICM", _by("pydicom"), (".dcm", ".dicom", ".ima"))
_KNOWN = (
    _DICOM,
    Foreign("a Nikon ND2 file", rb"\xda\xce\xbe\x0a", _by("nd2"), (".nd2",)),
    Foreign("a Zeiss CZI file", rb"ZISRAWFILE", _by("czifile"), (".czi",)),
    Foreign("a Leica LIF file", rb"p\0\0\0.{4}\*", _by("liffile"), (".lif",)),
    Foreign("a Gatan DM3 file", rb"\0\0\0\x03.{4}\0\0\0[\0\x01]", _by("rosettasciio"), (".dm3",)),
    Foreign("a Gatan DM4 file", rb"\0\0\0\x04.{8}\0\0\0[\0\x01]", _by("rosettasciio"), (".dm4",)),
    Foreign("an HDF4 file", rb"\x0e\x03\x13\x01", _by("pyhdf")),
    Foreign("a NetCDF-3 file", rb"CDF[\x01\x02\x05]", _by("netCDF4")),
    Foreign("a FITS file", rb"SIMPLE  =", _by("astropy")),
    Foreign("a NIfTI file", rb".{344}n[+i]1\0|.{4}n[+i]2\0", _by("nibabel"), (".nii.gz",)),
    Foreign("an NRRD file", rb"NRRD000", _by("pynrrd")),
    Foreign("a MATLAB file older than version 7.3", rb"MATLAB 5\.0", _by("scipy.io")),
    Foreign("a CBF file", rb"###CBF", _by("fabio")),
    Foreign("a GIF picture", rb"GIF8[79]a", _BY_PILLOW),
    Foreign("a WebP picture", rb"RIFF.{4}WEBP", _BY_PILLOW),
    Foreign("a JPEG 2000 picture", rb".{4}jP  ", _BY_PILLOW),
    Foreign("an HEIF, AVIF or MP4 file", rb".{4}ftyp", _by("imageio")),
    Foreign("a BMP picture", rb"BM", _BY_PILLOW),
    Foreign("a ZIP archive", rb"PK\x03\x04", "unpack it, and name the file or folder that has the image"),
    Foreign("a gzip archive", rb"\x1f\x8b", "unpack it with gunzip --keep, and name the result"),
)
_N5 = Foreign("an N5 store", b"", _by("tensorstore"))
_DICOM_FOLDER = Foreign("a folder of DICOM files", b"", _DICOM.way_on)


def first_bytes(path: Path) -> bytes:
    """The start of a file, by which its format is told."""
    with path.open("rb") as file:
        return file.read(_START)


def is_dicom(path: Path) -> bool:
    """Whether a file begins as DICOM does."""
    return _of_file(path) is _DICOM


def refusal(path: Path) -> str | None:
    """The message for a file or a folder of one of these formats."""
    found = _of_folder(path) if path.is_dir() else _of_file(path)
    if not found:
        return None
    way_on = found.way_on.format(path=str(path), tiff=str(path.with_suffix(".tif")))
    return f"{path} is {found.name}, which tvstokes does not read; {way_on}"


def _of_file(path: Path) -> Foreign | None:
    """The ending comes first, as some are kept in a more general format."""
    if not path.is_file():
        return None
    for each in _KNOWN:
        if each.endings and path.name.lower().endswith(each.endings):
            return each
    start = first_bytes(path)
    return next((each for each in _KNOWN if re.match(each.start, start, re.DOTALL)), None)


def _of_folder(path: Path) -> Foreign | None:
    if (path / "attributes.json").is_file():
        return _N5
    if any(map(is_dicom, sorted(path.iterdir())[:_MOST_TRIED])):
        return _DICOM_FOLDER
    return None
