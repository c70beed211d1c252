"""The files beside a TIFF in which GDAL keeps what is missing: a nodata value, or a mask."""

from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from tvstokes_mpi.errors import InputError


def _beside(path: Path, ending: str) -> Path | None:
    for each in (ending, ending.upper()):
        with suppress(OSError):  # the name may be too long
            if (found := path.with_name(path.name + each)).is_file():
                return found
    return None


def mask_file(path: Path) -> Path | None:
    """The side file with a mask, if there is one. It is a TIFF, with 0 where pixels are missing."""
    return _beside(path, ".msk")


def metadata_file(path: Path) -> Path | None:
    """The side file with GDAL's XML, if there is one."""
    return _beside(path, ".aux.xml")


def no_data_values(metadata: Path) -> list[str]:
    """The nodata values of all bands in such a file. They overrule the TIFF's own."""
    try:
        root = ElementTree.fromstring(metadata.read_bytes())
    except ElementTree.ParseError as error:
        raise InputError(f"cannot read {metadata}, which may say what pixels are missing: {error}") from error
    return [each.text.strip() for each in root.iterfind("PAMRasterBand/NoDataValue") if each.text]
