"""Micro-Manager's image stacks and NDTiff.

A stack describes itself three times: by an index of its pages, by OME-XML, and for ImageJ. Only the XML has the
calibration and tells the stage positions apart, but it is written last, and an acquisition may have ended early.
"""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from tvstokes_mpi.io.formats.tiff.opening import absent_planes, open_file
from tvstokes_mpi.io.image.markers import number

_AS_PAGES = dict.fromkeys(("is_mmstack", "is_ndtiff", "is_ome", "is_imagej"), False)


def by_best_account(file: Any, path: Path, files: ExitStack) -> tuple[Any, str]:
    """A file with an index, as it is best opened. And if that leaves its axes unknown, the reason."""
    indexed = file.series[0]
    if indexed.kind == "mmstack" and file.is_ome:
        with suppress(ValueError):
            by_xml = open_file(path, files, is_mmstack=False)
            if _is_whole(by_xml) and sum(each.size for each in by_xml.series) >= indexed.size:
                return by_xml, ""
    if absent := absent_planes(indexed):
        gap = f"{absent} of the {len(indexed)} planes in Micro-Manager's index were never acquired"
        return open_file(path, files, **_AS_PAGES), f"{gap}, so the pages of this one file are read as a plain stack"
    return file, ""


def _is_whole(file: Any) -> bool:
    are_all_ome = all(each.kind == "ome" for each in file.series)
    return are_all_ome and not any(map(absent_planes, file.series))


def pixel_size(file: Any) -> float | None:
    """A pixel's side in micrometres, by the file's summary. It is 0 for a camera that was never calibrated."""
    metadata = file.micromanager_metadata or {}
    summary = metadata.get("Summary") or {}
    return number(summary.get("PixelSize_um"))
