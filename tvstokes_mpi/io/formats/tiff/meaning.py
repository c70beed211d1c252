"""What the tags of a TIFF say about its image."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

from tvstokes_mpi.io.formats.tiff import geo, imagej, micromanager, ome, overviews
from tvstokes_mpi.io.formats.tiff.opening import is_elsewhere
from tvstokes_mpi.io.formats.tiff.tags import (
    FOR_YCBCR,
    GDAL_METADATA,
    GEOREFERENCING,
    NO_DATA,
    ORIENTATION,
    Tag,
    copy_of,
    sort_tags,
)
from tvstokes_mpi.io.image.description import POSITIONS, Description, by_roles
from tvstokes_mpi.io.image.markers import Markers, as_stored

RGB, PALETTE, YCBCR, CIELAB = 2, 3, 6, 8

_RESOLUTION_UNIT = 296
_UNITS = {2: "inch", 3: "centimeter"}
_COLOURS = {0: "inverted", RGB: "RGB", 5: "CMYK", YCBCR: "YCbCr", CIELAB: "Lab", 9: "Lab"}
_JPEGS = (6, 7, 33003, 33005)  # their codecs give RGB
_ALPHA = (1, 2)  # kinds of extra sample
_DEFLATE = (8, 32946)
_FOR_GDAL = (*GEOREFERENCING, GDAL_METADATA)
_PLACES = "RMJK"  # tifffile's letters for axes of stage positions, of a mosaic's tiles, and of their columns and rows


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
    overviews: list[tuple[int, int]] = field(default_factory=list)  # the shape of each
    is_cog: bool = False
    is_one_of_a_set: bool = False  # whether its metadata places planes in other files too
    notes: dict[str, Any] = field(default_factory=dict)  # for our JSON description
    imagej: dict[str, Any] | None = None
    colour_map: Any = None
    ome: tuple[str, list[int]] | None = None  # the XML, and the numbers of the images in it
    names: tuple[str, ...] = ()  # of the files, if this is the first slice of a folder


def describe(file: Any, series: Any, numbers: list[int]) -> Description:
    """`numbers` are those of the file's series that this one is made of."""
    page = series.keyframe
    native = _native(file, series)
    about = Description(by_roles(series.axes), native=native)
    if file.is_micromanager:
        pairs = zip(about.axes, series.axes, strict=True)
        about.axes = tuple(replace(axis, name=POSITIONS) if letter in _PLACES else axis for axis, letter in pairs)
    _describe_values(about, series)
    about.orientation = int(page.tags.valueof(ORIENTATION, 1))
    about.compressed = page.compression != 1

    tags = sort_tags(file, file.series[numbers[0]])
    native.tags += tags.copied
    about.dropped += tags.dropped
    if any(tag.code not in _FOR_GDAL for tag in tags.copied):
        about.extras.append("the TIFF's tags")
    if native.overviews:
        about.extras.append(overviews.NAME)
    if native.is_cog:
        about.extras.append(overviews.COG_NAME)

    _describe_by_dialect(about, file, series, numbers)
    if native.is_geo:
        native.tags = geo.describe(about, page, native.tags)
    return about


def _native(file: Any, series: Any) -> Native:
    page = series.keyframe
    photometric = int(page.photometric)
    if photometric == YCBCR and page.compression in _JPEGS:
        photometric = RGB
    native = Native(
        axes=series.axes,
        photometric=photometric,
        extra_samples=tuple(int(kind) if kind in _ALPHA else 0 for kind in page.extrasamples),
        tags=[],
        resolution={},
        tile=(page.tilelength, page.tilewidth) if page.is_tiled else None,
        predictor=int(page.predictor) if page.compression in _DEFLATE else 1,
        is_geo=any(code in page.tags for code in _FOR_GDAL),
    )
    native.is_one_of_a_set = any(is_elsewhere(each, file) for each in file.series)
    if photometric == YCBCR:
        native.tags = [copy_of(page.tags[code], file.byteorder) for code in FOR_YCBCR if code in page.tags]
    fractions = [page.tags.valueof(code) for code in (282, 283)]
    if all(each and len(each) == 2 and all(each) for each in fractions):
        native.resolution = {"resolution": fractions, "resolutionunit": page.resolutionunit}
    if page.offset == file.pages.first.offset:
        native.overviews = overviews.shapes_in(file)
        native.is_cog = overviews.is_cog(file)
    return native


def _describe_values(about: Description, series: Any) -> None:
    page = series.keyframe
    photometric = about.native.photometric
    about.colour = _COLOURS.get(photometric, "")
    if not about.colour and photometric != PALETTE and ("C" in series.axes or "S" in series.axes):
        about.colour = "channels"
    colours = page.samplesperpixel - len(page.extrasamples)
    about.alpha = tuple(colours + n for n, kind in enumerate(about.native.extra_samples) if kind in _ALPHA)
    about.profile = bytes(page.iccprofile or b"")
    bits = page.bitspersample
    if series.dtype.kind == "u" and isinstance(bits, int) and bits < 8 * series.dtype.itemsize:
        about.bits = bits
    if series.dtype.kind in "iuf" and NO_DATA in page.tags:
        text = str(page.tags[NO_DATA].value).strip().replace(",", ".")
        about.markers = Markers(as_stored(series.dtype, [text]))


def _describe_by_dialect(about: Description, file: Any, series: Any, numbers: list[int]) -> None:
    """The spacing and the channels. What a later account says overrules an earlier one."""
    page = series.keyframe
    native = about.native
    per_unit = [n / d for n, d in native.resolution.get("resolution", ())]
    unit = _UNITS.get(page.resolutionunit)
    if unit and per_unit and _RESOLUTION_UNIT in page.tags:
        about.space({"X": (1 / per_unit[0], unit), "Y": (1 / per_unit[1], unit)})
    if file.is_micromanager:
        about.space(dict.fromkeys("XY", (micromanager.pixel_size(file), "um")))
        about.dropped.append("Micro-Manager's settings")
    if page.is_scanimage and file.is_bigtiff:
        about.dropped.append("ScanImage's settings")

    if file.series[numbers[0]].kind == "ome":
        native.ome = ome.describe(about, file.ome_metadata, numbers, [each.name for each in file.series])
        if file.is_imagej and imagej.has_settings(imagej.metadata_of(file)):
            about.dropped.append("ImageJ's settings")
    elif file.is_imagej:
        native.imagej = imagej.describe(about, imagej.metadata_of(file), series.shape, per_unit, page.resolutionunit)
        native.colour_map = page.colormap
        if file.is_ome:
            about.dropped.append("the OME-XML, which does not fit the pages")
    else:
        _describe_by_maker(about, file, page)
        native.notes = _notes(file, page)
        if native.notes:
            about.extras.append("the description")


def _describe_by_maker(about: Description, file: Any, page: Any) -> None:
    """The spacing in Zeiss's LSM files and in Aperio's slides."""
    if file.is_lsm:
        about.space({role: (1e6 * file.lsm_metadata.get(f"VoxelSize{role}", 0), "um") for role in "XYZ"})
    if found := re.search(r"\|MPP = (\d*\.?\d+)", page.description):
        about.space(dict.fromkeys("XY", (float(found[1]), "um")))


def _notes(file: Any, page: Any) -> dict[str, Any]:
    """What the description says beside the shape."""
    notes = {"description": page.description}
    if file.is_shaped and file.shaped_metadata:
        notes = dict(file.shaped_metadata[0])
    for key in ("shape", "axes", "truncated", "tvstokes"):
        notes.pop(key, None)
    return {key: value for key, value in notes.items() if value != ""}
