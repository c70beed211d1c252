"""What the tags of a TIFF say about its image."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.io.formats.tiff import geo, imagej, ome
from tvstokes_mpi.io.image.description import Description, by_roles
from tvstokes_mpi.io.image.markers import Markers, as_stored

PALETTE, YCBCR, CIELAB = 3, 6, 8
NO_DATA, ORIENTATION = 42113, 274
RESOLUTION_UNITS = {2: "inch", 3: "centimeter"}

_COLOURS = {0: "inverted", 2: "RGB", 5: "CMYK", YCBCR: "YCbCr", CIELAB: "Lab", 9: "Lab"}
_JPEGS = (6, 7, 33003, 33005)  # their codecs give RGB
_ALPHA = (1, 2)  # kinds of extra sample
_DEFLATE, _RATIONALS = (8, 32946), {5: "u4", 10: "i4"}
_NUMBER_SIZES = {3: 2, 4: 4, 8: 2, 9: 4, 11: 4, 12: 8, 16: 8, 17: 8}  # bytes, by a tag's type
# Origin and authorship; position; colorimetry and inks; XMP; the settings of Zeiss's and FEI's electron microscopes.
_COPIED = (269, 271, 272, 306, 315, 33432, 286, 287, 318, 319, 332, 333, 700, 34118, 34680, 34682)
_FOR_YCBCR = (529, 532)
_UNCOPIED = {34665: "EXIF", 34853: "the GPS position"}

Tag = tuple[int, int, int, Any, bool]  # as tifffile's `extratags`


@dataclass
class Native:
    """`axes` are tifffile's letters for the series. `imagej` and `ome` describe an image of just those."""

    axes: str
    photometric: int
    extra_samples: tuple[int, ...]
    tags: list[Tag]
    resolution: dict[str, Any]
    tile: tuple[int, int] | None
    predictor: int  # that it has together with deflate
    is_geo: bool
    has_mask: bool = False
    notes: dict[str, Any] = field(default_factory=dict)  # for our JSON description
    imagej: dict[str, Any] | None = None
    colour_map: Any = None
    ome: tuple[str, list[int]] | None = None  # the XML, and the numbers of the images in it
    names: tuple[str, ...] = ()  # of the files, if this is the first slice of a folder


def _copied(tag: Any, byte_order: str) -> Tag:
    code, kind, count, value, _ = tag.astuple()
    if kind in _RATIONALS:  # tifffile would miscount their bytes
        value = np.frombuffer(value, byte_order + _RATIONALS[kind]).tolist()
    elif size := _NUMBER_SIZES.get(kind):
        value = np.frombuffer(value, f"{byte_order}u{size}").astype(f"u{size}").tobytes()
    return code, int(kind), count, value, True


def describe(file: Any, series: Any, numbers: list[int], path: Path) -> Description:
    """`numbers` are those of the file's series that this one is made of."""
    page = series.keyframe
    photometric = 2 if page.photometric == YCBCR and page.compression in _JPEGS else int(page.photometric)
    codes = (*_COPIED, *geo.TAGS, *_FOR_YCBCR * (photometric == YCBCR))
    sizes = [page.tags.valueof(code) for code in (282, 283)]
    native = Native(
        series.axes,
        photometric,
        tuple(int(kind) if kind in _ALPHA else 0 for kind in page.extrasamples),
        [_copied(page.tags[code], file.byteorder) for code in codes if code in page.tags],
        {"resolution": sizes, "resolutionunit": page.resolutionunit}
        if all(s and len(s) == 2 and all(s) for s in sizes)
        else {},
        (page.tilelength, page.tilewidth) if page.is_tiled else None,
        int(page.predictor) if page.compression in _DEFLATE else 1,
        is_geo=any(code in page.tags for code in geo.TAGS),
    )
    about = Description(by_roles(series.axes), colour=_COLOURS.get(photometric, ""), native=native)
    colours = page.samplesperpixel - len(page.extrasamples)
    about.alpha = tuple(colours + n for n, kind in enumerate(native.extra_samples) if kind in _ALPHA)
    if not about.colour and photometric != PALETTE and ("C" in series.axes or "S" in series.axes):
        about.colour = "channels"
    about.profile, about.orientation = bytes(page.iccprofile or b""), int(page.tags.valueof(ORIENTATION, 1))
    about.compressed = page.compression != 1
    if (
        series.dtype.kind == "u"
        and isinstance(page.bitspersample, int)
        and page.bitspersample < 8 * series.dtype.itemsize
    ):
        about.bits = page.bitspersample
    if series.dtype.kind in "iuf" and NO_DATA in page.tags:
        about.markers = Markers(as_stored(series.dtype, [str(page.tags[NO_DATA].value).strip().replace(",", ".")]))
    about.extras = ["the TIFF's tags"] * any(code in page.tags for code in _COPIED)
    about.dropped = [name for code, name in _UNCOPIED.items() if code in page.tags] + geo.side_files(path)

    per_unit = [n / d for n, d in native.resolution.get("resolution", ())]
    if (unit := RESOLUTION_UNITS.get(page.resolutionunit)) and per_unit and 296 in page.tags:
        about.space({"X": (1 / per_unit[0], unit), "Y": (1 / per_unit[1], unit)})
    if series.kind == "ome" or (len(numbers) > 1 and file.series[numbers[0]].kind == "ome"):
        native.ome = ome.describe(about, file.ome_metadata, numbers, [each.name for each in file.series])
    elif file.is_imagej:
        native.imagej, native.colour_map = (
            imagej.describe(about, imagej.metadata_of(file), series.shape, per_unit),
            page.colormap,
        )
    else:
        native.notes = _notes(about, file, page)
    if native.is_geo:
        native.tags = geo.describe(about, page, native.tags)
    return about


def _notes(about: Description, file: Any, page: Any) -> dict[str, Any]:
    """What the description says, and the spacing in the metadata of a few makers."""
    if file.is_lsm:
        about.space({role: (1e6 * file.lsm_metadata.get(f"VoxelSize{role}", 0), "um") for role in "XYZ"})
    with suppress(TypeError, ValueError):
        about.space(dict.fromkeys("XY", (float(re.search(r"\|MPP = ([\d.]+)", page.description)[1]), "um")))  # type: ignore[index]
    about.dropped += [
        f"the {kind.upper()} metadata"
        for kind in ("lsm", "stk", "ndpi", "scanimage", "micromanager")
        if kind in file.flags
    ]
    notes = (
        dict(file.shaped_metadata[0]) if file.is_shaped and file.shaped_metadata else {"description": page.description}
    )
    notes = {
        key: value
        for key, value in notes.items()
        if key not in ("shape", "axes", "truncated", "tvstokes") and value != ""
    }
    about.extras += ["the description"] * bool(notes)
    return notes
