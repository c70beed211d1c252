"""Holding a TIFF's accounts of itself against each other, and against its count of pages.

It may have OME-XML, ImageJ's description, a maker's header and the tags for its resolution, all at once.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.formats.tiff import imagej, micromanager
from tvstokes_mpi.io.formats.tiff.opening import absent_planes, open_file, planes_in, unlisted_pages
from tvstokes_mpi.io.formats.tiff.tags import CENTIMETRE, X_AND_Y_RESOLUTION
from tvstokes_mpi.io.image import features
from tvstokes_mpi.io.image.description import Axis, Description, by_roles

_SOURCES = {"ome": "OME-XML", "imagej": "ImageJ description", "mmstack": "Micro-Manager index"}
_IMAGEJ_COUNTS = {"C": "channels", "Z": "slices", "T": "frames"}
_UNDESCRIBED = ("generic", "uniform")  # tifffile's kinds of series for pages that it takes as they come
_CLOSE = 0.01
_MOST_PADDING = 16  # bytes


def _source_of(series: Any) -> str:
    """The account from which a series has its shape."""
    return _SOURCES.get(series.kind, "description")


def by_fitting_account(file: Any, path: Path, files: ExitStack) -> tuple[Any, str]:
    """The file as it is best opened. And if its description does not fit its pages, the words for that."""
    series = file.series[0]
    listed = _planes_listed(file, series)
    if listed > 1 and _is_one_whole_page(file):
        # Programs that split a stack into files leave its description in each.
        doubt = f"the description is of {listed} planes and the file has one, so the description is not used"
        return open_file(path, files, is_imagej=False, is_shaped=False), doubt
    if listed > len(file.pages) and _needs_a_page_each(series):
        source = _SOURCES["imagej"] if file.is_imagej else "description"
        raise InputError(_lacking(path, listed - len(file.pages), listed, source))
    if series.kind in _UNDESCRIBED and (file.is_ome or file.is_imagej):
        source = _SOURCES["ome" if file.is_ome else "imagej"]
        return file, f"the {source} is damaged or does not fit the pages, so they are read as a plain stack"
    return file, ""


def _planes_listed(file: Any, series: Any) -> int:
    """Return how many planes the description lists: ImageJ's, even if tifffile has rejected it, or tifffile's own.

    Else 0.
    """
    if series.kind in ("imagej", "shaped"):
        return planes_in(series)
    if series.kind in _UNDESCRIBED and file.is_imagej:
        by_axes = math.prod(file.imagej_metadata.get(key, 1) for key in _IMAGEJ_COUNTS.values())
        return int(max(file.imagej_metadata.get("images", 1), by_axes))
    return 0


def _needs_a_page_each(series: Any) -> bool:
    """Return whether each plane needs its own page. Otherwise the planes may follow the first page's pixels."""
    return series.kind in _UNDESCRIBED or series.dataoffset is None


def _is_one_whole_page(file: Any) -> bool:
    """Return whether the file is one page and no more pixels.

    A truncated ImageJ stack of over 4 GiB also has only one page.
    """
    page = file.pages.first
    if len(file.pages) > 1 or page.subifds:
        return False
    end = page.dataoffsets[-1] + page.databytecounts[-1]
    after_pixels = page.offset if page.offset >= end else file.filehandle.size  # the tags come first or last
    return bool(0 <= after_pixels - end <= _MOST_PADDING)


def check_planes(series: Any, path: Path) -> None:
    """Refuse a series that lists planes which are in no file."""
    if absent := absent_planes(series):
        raise InputError(_lacking(path, absent, planes_in(series), _source_of(series)))


def _lacking(path: Path, absent: int, listed: int, source: str) -> str:
    return f"{path} lacks {absent} of the {listed} planes that its {source} lists; it may be cut off"


def disagreements(file: Any, series: Any, about: Description) -> Iterator[str]:
    """Where other accounts differ from `about`, which describes this series of the file."""
    source = _source_of(series)
    if unlisted := unlisted_pages(file):
        yield f"its {source} accounts for only {len(file.pages) - unlisted} of its {len(file.pages)} pages"
    if len(file.series) > 1 and not file.is_micromanager:  # the others are about the first series alone
        return
    if series.kind == "ome" and file.is_imagej:
        for role, key in _IMAGEJ_COUNTS.items():
            count = series.shape[series.axes.index(role)] if role in series.axes else 1
            other = file.imagej_metadata.get(key, count)
            if other != count:
                yield f"it has {count} {key} by its {source}, which counts, but {other} by its ImageJ description"
    for name, axes in _other_spacings(file, series).items():
        yield from dict.fromkeys(_differences(about.axes, axes, name))


def _other_spacings(file: Any, series: Any) -> dict[str, tuple[Axis, ...]]:
    page = series.keyframe
    found = {}
    per_unit = []
    for code in X_AND_Y_RESOLUTION:
        pixels, length = page.tags.valueof(code, (0, 0))
        if pixels and length:
            per_unit.append(pixels / length)
    if series.kind == "ome" and file.is_imagej:
        other = Description(by_roles(series.axes))
        metadata = imagej.metadata_of(file)
        imagej.describe(other, metadata, series.shape, per_unit, page.resolutionunit)
        stated = "YXT" if "spacing" not in metadata else "ZYXT"
        if per_unit != [1, 1]:
            found["ImageJ description"] = tuple(axis for axis in other.axes if axis.role in stated)
    elif page.resolutionunit == CENTIMETRE and per_unit != [1, 1] and not page.is_geotiff:
        # Inches are what most programs write when they know nothing.
        pairs = zip("XY", per_unit, strict=False)
        found["resolution tags"] = tuple(Axis(role).spaced(1 / count, "cm") for role, count in pairs)
    if file.is_micromanager:
        found["Micro-Manager summary"] = tuple(Axis(role).spaced(micromanager.pixel_size(file), "um") for role in "XY")
    return found


def _differences(used: tuple[Axis, ...], others: tuple[Axis, ...], source: str) -> Iterator[str]:
    by_role = {axis.role: axis for axis in used}
    for other in others:
        axis = by_role.get(other.role, Axis())
        taken = axis.metres or axis.seconds
        stated = other.metres or other.seconds
        if taken and stated and not math.isclose(taken, stated, rel_tol=_CLOSE):
            yield f"{features.spacing_of(axis)} is taken as {axis.step}, but is {other.step} by its {source}"
