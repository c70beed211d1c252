"""Holding a TIFF's accounts of itself against each other, and against its count of pages.

It may have OME-XML, ImageJ's description, a maker's header and the tags for its resolution, all at once.
"""

import math
from collections.abc import Iterator
from typing import Any

from tvstokes_mpi.io.formats.tiff import imagej, micromanager
from tvstokes_mpi.io.formats.tiff.opening import all_levels, planes_in
from tvstokes_mpi.io.formats.tiff.tags import CENTIMETRE, X_AND_Y_RESOLUTION
from tvstokes_mpi.io.image import features
from tvstokes_mpi.io.image.description import Axis, Description, by_roles

_SOURCES = {"ome": "OME-XML", "imagej": "ImageJ description", "mmstack": "Micro-Manager index"}
_IMAGEJ_COUNTS = {"C": "channels", "Z": "slices", "T": "frames"}
_CLOSE = 0.01


def source_of(series: Any) -> str:
    """The account from which a series has its shape."""
    return _SOURCES.get(series.kind, "description")


def unlisted_pages(file: Any) -> int:
    """How many of the file's pages belong to none of its series."""
    listed = sum(map(planes_in, all_levels(file)))
    return max(len(file.pages) - listed, 0)


def disagreements(file: Any, series: Any, about: Description) -> Iterator[str]:
    """Where other accounts differ from `about`, which describes this series of the file."""
    source = source_of(series)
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
