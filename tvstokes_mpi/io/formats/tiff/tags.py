"""What becomes of each tag of a TIFF: it is used, or copied, or named as not kept."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

DESCRIPTION, ORIENTATION, SOFTWARE, NO_DATA = 270, 274, 305, 42113
GEO_KEYS, GDAL_METADATA = 34735, 42112
GEOREFERENCING = (33550, 33922, 34264, GEO_KEYS, 34736, 34737, 50844)
FOR_YCBCR = (529, 532)
X_AND_Y_RESOLUTION = (282, 283)
NO_UNIT, INCH, CENTIMETRE = 1, 2, 3  # of the resolution
TEXT, SHORT = 2, 3  # types of tag

# How the pixels are stored, which a writer says anew: sizes, samples and colours; segments; codecs.
_LAYOUT = {254, 255, 256, 257, 258, 262, 263, 266, 277, 284, 297, 320, 338, 339, 32995, 32996, 32997}
_LAYOUT |= {273, 278, 279, 288, 289, 322, 323, 324, 325, 330, 32998}
_LAYOUT |= {259, 292, 293, 317, 347, *range(512, 522), 530, 531, 50674}
# Read into the description: its text, the orientation, the resolution, the colour profile, ImageJ's, the marker.
_USED = {DESCRIPTION, ORIENTATION, 282, 283, 296, 34675, 50838, 50839, NO_DATA, *FOR_YCBCR}
_NAMES = {34665: "EXIF", 34853: "the GPS position", 51123: "Micro-Manager's record of each plane"}
_RANGE_OF_VALUES = (280, 281, 340, 341)  # the noisy ones
_SELF_CONTAINED = (700, 33723, 34118, 34680, 34682)  # XMP, IPTC, and the settings of Zeiss's and FEI's microscopes
_FIRST_PRIVATE = 32768
_OPEN_DIALECTS = ("ome", "imagej", "shaped", "generic", "uniform", "mmstack")  # as tifffile calls them
_LONGEST_NAME = 80  # characters; a longer Software tag holds settings

# By a tag's type.
_BYTES, _OFFSETS, _DIRECTORIES = (1, 6, 7), (4, 16), (13, 18)
_RATIONALS = {5: "u4", 10: "i4"}
_NUMBER_SIZES = {3: 2, 4: 4, 8: 2, 9: 4, 11: 4, 12: 8, 16: 8, 17: 8}


class Tag(NamedTuple):
    """A tag to write, in the form of tifffile's `extratags`."""

    code: int
    kind: int
    length: int
    value: object
    is_for_first_page: bool = True


@dataclass
class SortedTags:
    """A series's tags, by what becomes of them."""

    copied: list[Tag] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)  # their names


def sort_tags(file: Any, series: Any) -> SortedTags:
    """Sort the tags of a series that its `Description` does not cover."""
    page = series.keyframe
    found = SortedTags()
    for tag in page.tags:
        if not _is_information(tag):
            continue
        if _can_be_copied(tag, file, series):
            found.copied.append(copy_of(tag, file.byteorder))
        else:
            found.dropped.append(_NAMES.get(tag.code, f"the TIFF tag {tag.name}"))
    descriptions_used = 1
    if file.is_imagej and file.is_ome:
        descriptions_used = 2
    if len(page.tags.getall(DESCRIPTION, ())) > descriptions_used:
        found.dropped.append("the second description")
    if _later_pages_say_more(series):
        found.dropped.append("the tags of the later pages")
    return found


def _is_information(tag: Any) -> bool:
    if tag.code == SOFTWARE:
        return bool(tag.count > _LONGEST_NAME)
    return tag.code not in _LAYOUT and tag.code not in _USED


def _can_be_copied(tag: Any, file: Any, series: Any) -> bool:
    """Whether it surely means the same in another file. So it must hold no offset into this one."""
    if tag.code in (*GEOREFERENCING, GDAL_METADATA, *_SELF_CONTAINED):
        return True
    if tag.code in (*_NAMES, *_RANGE_OF_VALUES, SOFTWARE) or tag.dtype in _DIRECTORIES:
        return False
    if tag.code < _FIRST_PRIVATE:
        return True
    if series.kind not in _OPEN_DIALECTS:  # readers would take the output for the maker's own kind of file
        return False
    content = tag.astuple()[3]
    if tag.dtype in _BYTES:
        return bool(content.rstrip(b"\0").isascii() and b"\0" not in content.rstrip(b"\0"))
    if tag.dtype in _OFFSETS:
        numbers = np.frombuffer(content, f"{file.byteorder}u{_NUMBER_SIZES[tag.dtype]}")
        return not np.any((numbers >= 8) & (numbers < tag.parent.filehandle.size))
    return True


def copy_of(tag: Any, byte_order: str) -> Tag:
    """A tag of the input, ready to be written in little-endian order."""
    code, kind, count, value, _ = tag.astuple()
    if kind in _RATIONALS:  # tifffile would miscount their bytes
        value = np.frombuffer(value, byte_order + _RATIONALS[kind]).tolist()
    elif size := _NUMBER_SIZES.get(kind):
        value = np.frombuffer(value, f"{byte_order}u{size}").astype(f"u{size}").tobytes()
    return Tag(code, int(kind), count, value)


def _later_pages_say_more(series: Any) -> bool:
    """Judged by the last. An output has such tags, and a description, on its first page alone."""
    if len(series) < 2 or series.is_multifile:
        return False
    first = series.keyframe
    with suppress(ValueError, IndexError):  # the page was never written, or only an index knows of it
        last = series[len(series) - 1].aspage()
        for tag in last.tags:
            if _is_information(tag) or (tag.code == DESCRIPTION and last.description):
                alike = first.tags.get(tag.code)
                if alike is None or alike.astuple()[3] != tag.astuple()[3]:
                    return True
    return False
