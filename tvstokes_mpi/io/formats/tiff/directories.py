"""Putting a TIFF's directories together in a draft, and giving each segment its place in the file."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.formats.tiff import overviews
from tvstokes_mpi.io.formats.tiff.pages import Pages
from tvstokes_mpi.io.formats.tiff.tags import NO_DATA
from tvstokes_mpi.io.image.arrays import Readable
from tvstokes_mpi.workspace import Array

_OF_THE_SAMPLES = ("photometric", "extrasamples", "subsampling")  # keywords
_REDUCED, _MASK = 1, 4  # bits of the tag NewSubfileType


@dataclass(frozen=True)
class Contents:
    """All that goes into a TIFF. Its `levels` are the image and the overviews. The `keywords` are tifffile's."""

    levels: list[Pages]
    has_mask: bool
    description: str
    room: int  # for the description, so that nothing moves when it grows
    keywords: dict[str, Any]
    is_bigtiff: bool

    @property
    def masks(self) -> list[Pages]:
        """The mask's pages for each level, or an empty list if there is no mask."""
        if not self.has_mask:
            return []
        masks = []
        for level in self.levels:
            mask = Pages(level.plane_shape, np.dtype(bool), tile=level.tile, deflated=True, bits=1)
            masks.append(replace(mask, is_framed=level.is_framed))
        return masks


def draft_contiguous(tifffile: ModuleType, contents: Contents, has_one_page: bool) -> tuple[Draft, int]:
    """Draft a file whose pixels lie in one run, and return their offset too. Pages after the first may get no tags."""
    pages = contents.levels[0]
    layout = pages.keywords()
    if has_one_page:
        layout["shape"] = pages.page_shape
    draft = Draft()
    with _writer(tifffile, draft, contents) as file:
        offset, _ = file.write(**layout, **contents.keywords, description="." * contents.room, returnoffset=True)
        file.overwrite_description(contents.description)
    return draft, offset


def draft_segmented(tifffile: ModuleType, contents: Contents) -> Draft:
    """Draft a file whose pixels are in tiles or strips. Its tables do not point at them yet."""
    image, *smaller = contents.levels
    masks = contents.masks
    of_overviews = {name: value for name, value in contents.keywords.items() if name in _OF_THE_SAMPLES}
    of_overviews["extratags"] = [tag for tag in contents.keywords["extratags"] if tag.code == NO_DATA]
    draft = Draft()
    with _writer(tifffile, draft, contents) as file:
        if image.is_framed:
            file.filehandle.write(overviews.COG_TEXT)
        file.write(**image.segmented_keywords(), **contents.keywords, description="." * contents.room)
        file.overwrite_description(contents.description)
        for mask in masks[:1]:
            file.write(**mask.segmented_keywords(), photometric="mask", subfiletype=_MASK)
        for level in smaller:
            file.write(**level.segmented_keywords(), **of_overviews, subfiletype=_REDUCED)
        for mask in masks[1:]:
            file.write(**mask.segmented_keywords(), photometric="mask", subfiletype=_MASK | _REDUCED)
    return draft


def tabulate(
    tifffile: ModuleType, contents: Contents, sizes: list[Array], mask: Readable | None
) -> tuple[Draft, list[Array]]:
    """The file without its levels' segments, which have these `sizes`, and their offsets. The mask is in the draft."""
    draft = draft_segmented(tifffile, contents)
    encoded_masks = []
    for pages in contents.masks:
        assert mask is not None
        level = overviews.EncodedMask(pages, mask)
        encoded_masks.append(level.segments)
        mask = level

    tables: dict[Pages, tuple[Array, Array]] = {}
    for n in reversed(range(len(sizes))):  # a reader over a network wants the smallest first
        tables[contents.levels[n]] = _appended(draft, sizes[n]), sizes[n]
        if encoded_masks:
            lengths = np.array(list(map(len, encoded_masks[n])))
            offsets = _appended(draft, lengths)
            draft.seek(int(offsets[0]))
            draft.write(b"".join(encoded_masks[n]))
            tables[contents.masks[n]] = offsets, lengths

    draft.seek(0)
    with tifffile.TiffFile(draft, name="draft", is_ome=False, is_imagej=False) as file:
        in_file = iter(file.pages)
        for pages in (*contents.levels[:1], *contents.masks[:1], *contents.levels[1:], *contents.masks[1:]):
            offsets, lengths = (table.reshape(pages.count, -1) for table in tables[pages])
            for n in range(pages.count):
                pages.point(next(in_file), offsets[n], lengths[n])
    return draft, [tables[level][0] for level in contents.levels]


def _appended(draft: Draft, sizes: Array) -> Array:
    """Make room for segments of these sizes at the end, and return their offsets."""
    ends = draft.size + np.cumsum(sizes)
    draft.truncate(int(ends[-1]))
    return ends - sizes


def _writer(tifffile: ModuleType, draft: Draft, contents: Contents) -> Any:
    return tifffile.TiffWriter(draft, bigtiff=contents.is_bigtiff, byteorder="<", ome=False, shaped=False)
