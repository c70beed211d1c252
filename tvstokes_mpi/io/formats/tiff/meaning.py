"""What the tags of a TIFF say about its image."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

from tvstokes_mpi.io.formats.tiff import geo, imagej, micromanager, ome, overviews
from tvstokes_mpi.io.formats.tiff.ome import Document
from tvstokes_mpi.io.formats.tiff.opening import is_one_of_a_set
from tvstokes_mpi.io.formats.tiff.tags import (
    CENTIMETRE,
    FOR_YCBCR,
    GDAL_METADATA,
    GEOREFERENCING,
    INCH,
    NO_DATA,
    ORIENTATION,
    X_AND_Y_RESOLUTION,
    Tag,
    copy_of,
    sort_tags,
)
from tvstokes_mpi.io.image.description import POSITIONS, Axis, Description, by_roles
from tvstokes_mpi.io.image.markers import Markers, as_stored
from tvstokes_mpi.workspace import Array

RGB, PALETTE, YCBCR, CIELAB = 2, 3, 6, 8  # photometrics
NOTES = "the description"  # among the features

_RESOLUTION_UNIT = 296
_UNITS = {INCH: "inch", CENTIMETRE: "centimeter"}
_COLOURS = {0: "inverted", RGB: "RGB", 5: "CMYK", YCBCR: "YCbCr", CIELAB: "Lab", 9: "Lab"}
_JPEGS = (6, 7, 33003, 33005)  # their codecs give RGB
_ALPHA = (1, 2)  # kinds of extra sample
_DEFLATE = (8, 32946)
_FOR_GDAL = (*GEOREFERENCING, GDAL_METADATA)
_PLACES = "RMJK"  # tifffile's letters for axes of stage positions, of a mosaic's tiles, and of their columns and rows


@dataclass
class Native:
    """What a TIFF input has that only a TIFF output can keep.

    `axes` are tifffile's letters for the series. `imagej` and `ome` describe an image of just those.
    """

    axes: str
    photometric: int
    extra_samples: tuple[int, ...]
    is_geo: bool
    tags: list[Tag] = field(default_factory=list)
    resolution: dict[str, Any] = field(default_factory=dict)  # as keywords of tifffile's writer
    tile: tuple[int, int] | None = None
    predictor: int = 1  # that it has together with deflate
    has_mask: bool = False
    overviews: list[tuple[int, int]] = field(default_factory=list)  # the shape of each
    is_cog: bool = False
    is_one_of_a_set: bool = False  # whether its metadata places planes in other files too
    notes: dict[str, object] = field(default_factory=dict)  # for our JSON description
    imagej: dict[str, Any] | None = None
    colour_map: Array | None = None
    ome: Document | None = None
    names: tuple[str, ...] = ()  # of the files, if this is the first slice of a folder


def native_of(about: Description) -> Native:
    """What the description of a TIFF holds for TIFF writers alone."""
    assert isinstance(about.native, Native)
    return about.native


def describe(file: Any, series: Any, numbers: list[int]) -> Description:
    """What a file says about a series, which is made of the file's own series with these `numbers`."""
    page = series.keyframe
    native = _native(file, series)
    about = Description(by_roles(series.axes), native=native)
    if file.is_micromanager:
        about.axes = tuple(map(_named_if_positions, about.axes, series.axes))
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


def _named_if_positions(axis: Axis, letter: str) -> Axis:
    return replace(axis, name=POSITIONS) if letter in _PLACES else axis


def _kind_of_extra(sample: int) -> int:
    """Return the ExtraSamples code to write: alpha keeps its kind, and all else is unspecified."""
    return int(sample) if sample in _ALPHA else 0


def _native(file: Any, series: Any) -> Native:
    page = series.keyframe
    photometric = int(page.photometric)
    if photometric == YCBCR and page.compression in _JPEGS:
        photometric = RGB
    native = Native(
        axes=series.axes,
        photometric=photometric,
        extra_samples=tuple(map(_kind_of_extra, page.extrasamples)),
        is_geo=any(code in page.tags for code in _FOR_GDAL),
    )
    if page.is_tiled:
        native.tile = page.tilelength, page.tilewidth
    if page.compression in _DEFLATE:
        native.predictor = int(page.predictor)
    native.is_one_of_a_set = is_one_of_a_set(file)
    if photometric == YCBCR:
        native.tags = [copy_of(page.tags[code], file.byteorder) for code in FOR_YCBCR if code in page.tags]
    fractions = [page.tags.valueof(code) for code in X_AND_Y_RESOLUTION]
    if all(each and len(each) == 2 and all(each) for each in fractions):
        native.resolution = {"resolution": fractions, "resolutionunit": page.resolutionunit}
    if page.offset == file.pages.first.offset:
        native.overviews = overviews.shapes_in(file)
        native.is_cog = overviews.is_cog(file)
    return native


def _describe_values(about: Description, series: Any) -> None:
    page = series.keyframe
    photometric = native_of(about).photometric
    about.colour = _COLOURS.get(photometric, "")
    if not about.colour and photometric != PALETTE and ("C" in series.axes or "S" in series.axes):
        about.colour = "channels"
    colours = page.samplesperpixel - len(page.extrasamples)
    about.alpha = tuple(colours + n for n, kind in enumerate(native_of(about).extra_samples) if kind in _ALPHA)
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
    native = native_of(about)
    per_unit = [n / d for n, d in native.resolution.get("resolution", ())]
    unit = _UNITS.get(page.resolutionunit)
    if unit and per_unit and _RESOLUTION_UNIT in page.tags:
        about.set_spacings({"X": (1 / per_unit[0], unit), "Y": (1 / per_unit[1], unit)})
    if file.is_micromanager:
        about.set_spacings(dict.fromkeys("XY", (micromanager.pixel_size(file), "um")))
        about.dropped.append("Micro-Manager's settings")
    if page.is_scanimage and file.is_bigtiff:
        about.dropped.append("ScanImage's settings")

    if file.series[numbers[0]].kind == "ome":
        native.ome = ome.describe(about, file, numbers)
        if file.is_imagej and imagej.has_settings(imagej.metadata_of(file)):
            about.dropped.append(imagej.SETTINGS)
    elif file.is_imagej:
        native.imagej = imagej.describe(about, imagej.metadata_of(file), series.shape, per_unit, page.resolutionunit)
        native.colour_map = page.colormap
        if file.is_ome:
            about.dropped.append("the OME-XML, which does not fit the pages")
    else:
        _describe_by_maker(about, file, page)
        native.notes = _notes(file, page)
        if native.notes:
            about.extras.append(NOTES)


def _describe_by_maker(about: Description, file: Any, page: Any) -> None:
    """The spacing in Zeiss's LSM files and in Aperio's slides."""
    if file.is_lsm:
        about.set_spacings({role: (1e6 * file.lsm_metadata.get(f"VoxelSize{role}", 0), "um") for role in "XYZ"})
    if found := re.search(r"\|MPP = (\d*\.?\d+)", page.description):
        about.set_spacings(dict.fromkeys("XY", (float(found[1]), "um")))


def _notes(file: Any, page: Any) -> dict[str, Any]:
    """What the description says beside the shape."""
    notes = {"description": page.description}
    if file.is_shaped and file.shaped_metadata:
        notes = dict(file.shaped_metadata[0])
    for key in ("shape", "axes", "truncated", "tvstokes"):
        notes.pop(key, None)
    return {key: value for key, value in notes.items() if value != ""}
