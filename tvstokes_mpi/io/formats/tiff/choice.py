"""Which of a TIFF's series make up the image."""

import itertools
import math
from pathlib import Path
from typing import Any

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.formats.selection import is_accessory, is_smaller_copy, listing, several_images, without
from tvstokes_mpi.io.formats.tiff.opening import is_elsewhere


def plane_of(series: Any) -> tuple[int, int]:
    """The rows and columns of a series's pages."""
    return series.keyframe.imagelength, series.keyframe.imagewidth


def is_full_image(series: Any) -> bool:
    """Return whether the file marks a series neither as a reduced copy nor as a mask."""
    return not series.keyframe.is_reduced and not series.keyframe.is_mask


def main_series(file: Any) -> list[int]:
    """The numbers of those that are no masks, thumbnails or labels."""
    every = file.series
    largest = max(map(plane_of, every), key=math.prod)
    most_pages = max(len(each) for each in every if plane_of(each) == largest)

    def is_named_as_accessory(series: Any) -> bool:
        return is_accessory(series.name) and plane_of(series) != largest

    def is_thumbnail(series: Any) -> bool:
        return len(series) <= most_pages and is_smaller_copy(plane_of(series), largest)

    main = [n for n, each in enumerate(every) if is_full_image(each)]
    if not main:
        return [0]
    main = without(main, lambda n: is_named_as_accessory(every[n]))
    return without(main, lambda n: is_thumbnail(every[n]))


def choose(file: Any, path: Path, number: int | None) -> list[int]:
    """The series of that number, or else the main one. Single pages or stage positions that are alike go together."""
    every = file.series
    if number is not None:
        if number >= len(every):
            raise InputError(f"{path} has no series {number}{_listing(every)}")
        return [number]
    main = main_series(file)
    if len(main) == 1:
        return main
    are_alike = len({(every[n].shape, every[n].dtype) for n in main}) == 1
    are_pages = all(len(every[n]) == 1 for n in main)
    if are_alike and (are_pages or file.is_micromanager):
        return main
    raise InputError(several_images(path, "--series N", f"--series {main[0]}") + _listing(every))


def _listing(every: list[Any]) -> str:
    entries = []
    for n, each in enumerate(every):
        name = f"{each.name} " if each.name else ""
        entries.append(f"{n}: {name}{each.shape} {each.dtype}")
    return listing(entries, len(entries))


def joined(file: Any, numbers: list[int]) -> Any:
    """The series with these numbers as one, along a new first axis."""
    parts = [file.series[n] for n in numbers]
    first = parts[0]
    if len(parts) == 1:
        return first
    pages = list(itertools.chain.from_iterable(parts))
    axis = "I"  # tifffile's letter for pages
    if file.is_micromanager and first.kind == "ome":
        axis = "R"  # and that for stage positions
    is_multifile = any(is_elsewhere(each, file) for each in parts)
    return type(first)(pages, (len(parts), *first.shape), axes=axis + first.axes, multifile=is_multifile)
