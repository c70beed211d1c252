"""Opening the image in a TIFF, in the cheapest way to read parts of it."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.files import OpenFile
from tvstokes_mpi.io.disk.raw import RawArray
from tvstokes_mpi.io.failures import check_whole, require
from tvstokes_mpi.io.formats.base import Choice, Images
from tvstokes_mpi.io.formats.container import once_per_file, opened_once
from tvstokes_mpi.io.formats.tiff import accounts, colours, gdal_files, meaning, micromanager, overviews, scanimage
from tvstokes_mpi.io.formats.tiff.choice import choose, is_full_image, joined, main_series, plane_of
from tvstokes_mpi.io.formats.tiff.meaning import native_of
from tvstokes_mpi.io.formats.tiff.opening import (
    is_elsewhere,
    kept_open,
    logged_errors_raised,
    open_file,
    unlisted_pages,
)
from tvstokes_mpi.io.formats.tiff.segments import SegmentedArray
from tvstokes_mpi.io.image.arrays import Computed, Readable
from tvstokes_mpi.io.image.markers import Markers, as_stored
from tvstokes_mpi.io.image.regions import Index
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.workspace import Array

_CFA, _CFA_PATTERN = 32803, 33422  # the photometric of a colour filter array, and the tag with its layout
_PLAIN_CODECS = (1, 8, 32946, 32773)  # none, deflate twice, PackBits: tifffile decodes these by itself


def _open(path: Path, files: ExitStack) -> tuple[Any, str]:
    """The file, and the reason if its axes are unknown."""
    file = open_file(path, files)
    if not file.series:
        raise ValueError("it has no page")
    if file.series[0].kind == "scanimage":
        return scanimage.by_all_pages(file, path, files)
    if file.series[0].kind in ("mmstack", "ndtiff"):
        return micromanager.by_best_account(file, path, files)
    return accounts.by_fitting_account(file, path, files)


def list_images(path: Path) -> Images:
    """List the series. Those that the file itself marks as masks or reduced copies are no images."""
    with ExitStack() as files:
        file, _ = _open(path, files)
        numbers = main_series(file)
        left = set(range(len(file.series))) - set(numbers)
        others = [f"series {number}" for number in sorted(left) if is_full_image(file.series[number])]
    return Images([Choice.of_series(number, numbers[-1]) for number in numbers], others)


def open_image(path: Path, number: int | None, files: ExitStack) -> Stored:
    """The series of that number, or else the main one."""
    file, doubt = opened_once(_open, path, files)
    chosen = choose(file, path, number)
    for each in chosen:
        _check_readable(file.series[each], path)
    series = joined(file, chosen)
    stored = _pixels(series, path, file, files)
    if len(chosen) == 1 < len(file.series):
        stored.name = f"series {chosen[0]} of {path}"
    if is_elsewhere(series, file):
        stored.files = list({Path(page.parent.filehandle.path) for page in series})
    with logged_errors_raised(), kept_open(series.keyframe):
        about = stored.description = meaning.describe(file, series, chosen)
        doubts = list(accounts.disagreements(file, file.series[chosen[0]], about))
    if doubt:
        doubts.append(doubt)
        stored.against_volume = doubt
    stored.cautions = [f"in {path}, {each}" for each in doubts]
    about.dropped += _other_pages(file, series, chosen)

    _add_markers_beside(stored, path)
    if isinstance(stored.array, SegmentedArray) and about.markers.values:
        stored.array.fill = about.markers.values[0]  # as GDAL reads it
    _add_mask(stored, file, series, path, files)
    if series.keyframe.photometric == meaning.PALETTE and not file.is_imagej:  # ImageJ's only colour the display
        colours.apply_palette(stored, series.keyframe.colormap.T)
    elif series.keyframe.photometric == meaning.CIELAB:
        stored.array = colours.with_lab_signs_flipped(stored.array, about.roles.find("S"))
    elif native_of(about).is_geo and about.alpha and len(series.shape) == 3 and stored.mask is None:
        stored.mask = _band(stored.array, about.roles, about.alpha[0])
    if native_of(about).has_mask:
        about.extras.append("the mask")
    return stored


def _check_readable(series: Any, path: Path) -> None:
    accounts.check_planes(series, path)
    if series.keyframe.photometric == _CFA or _CFA_PATTERN in series.keyframe.tags:
        raise InputError(
            f"{path} is a Bayer mosaic, in which neighbouring pixels have different colours, and smoothing would mix "
            "them; demosaic it first, or denoise each of image[0::2, 0::2], image[0::2, 1::2] and so on by itself"
        )
    if series.keyframe.dtype is None:
        raise InputError(f"{path} has samples of {series.keyframe.bitspersample} bits, which tifffile does not read")


def _pixels(series: Any, path: Path, file: Any, files: ExitStack) -> Stored:
    page = series.keyframe
    segments = SegmentedArray(series)
    stored = Stored(segments, str(path))
    if page.compression not in _PLAIN_CODECS or page.predictor > 2 or page.bitspersample not in (1, 8, 16, 32, 64):
        require("imagecodecs", f"the compression of {path}")
    if not is_elsewhere(series, file) and series.dataoffset is not None and series.dtype != bool:
        raw = files.enter_context(OpenFile(os.dup(file.filehandle.fileno())))
        dtype = series.dtype.newbyteorder(file.byteorder)
        stored.array = RawArray(raw, series.dataoffset, series.shape, dtype).checked()
        stored.order = "C"
    elif segments.fits:
        stored.chunks = segments.chunks
        stored.is_encoded = True
        stored.list_written = segments.written
    else:
        check_whole(path, series.nbytes)
        stored.array = series.asarray()
        stored.resident = series.nbytes
    return stored


def _other_pages(file: Any, series: Any, chosen: list[int]) -> list[str]:
    """The names of what the file has beside the image, its mask, and the overviews that are made anew."""
    has_overviews = bool(overviews.shapes_in(file))
    names = []
    if series.is_pyramidal and not has_overviews:
        names.append(overviews.NAME)
    if not _images_in(file, has_overviews) <= set(chosen):
        names.append("the file's other images")
    if unlisted_pages(file):
        names.append("the pages that its description leaves out")
    return names


@once_per_file
def _images_in(file: Any, has_overviews: bool) -> set[int]:
    """Return the numbers of the series that are neither masks nor overviews."""
    numbers = set()
    for number, series in enumerate(file.series):
        is_overview = has_overviews and series.keyframe.is_reduced
        if not series.keyframe.is_mask and not is_overview:
            numbers.add(number)
    return numbers


@once_per_file
def _masks_in(file: Any) -> list[Any]:
    return [each for each in file.series if each.keyframe.is_mask]


def _add_markers_beside(stored: Stored, path: Path) -> None:
    metadata = gdal_files.metadata_file(path)
    if metadata and stored.array.dtype.kind in "iuf" and (values := gdal_files.no_data_values(metadata)):
        stored.description.markers = Markers(as_stored(stored.array.dtype, values))
        stored.side_files.append(metadata)
        stored.description.dropped.append(f"the rest of the side file {metadata.name}")


def _add_mask(stored: Stored, file: Any, series: Any, path: Path, files: ExitStack) -> None:
    """Attach the mask from within the file, or else from a side file."""
    masks = [each for each in _masks_in(file) if each.shape == plane_of(series)]
    if masks and masks[0] is not series:
        stored.mask = _pixels(masks[0], path, file, files).array
    elif beside := gdal_files.mask_file(path):
        mask_file = open_file(beside, files)
        mask = mask_file.series[0]
        if plane_of(mask) != plane_of(series):
            raise InputError(f"the mask {beside} has shape {mask.shape}, which does not fit {path}; move it away")
        stored.mask = _pixels(mask, beside, mask_file, files).array
        stored.side_files.append(beside)
        if len(mask.shape) == 3:
            stored.mask = _known_in_all_bands(stored.mask, mask.axes)
            stored.cautions.append(f"{beside} has a mask for each band; what any of them hides is missing in all")
    native_of(stored.description).has_mask = stored.mask is not None


def _band(image: Readable, axes: str, number: int | slice) -> Computed:
    """Return a view of one band of an image with three axes, which are named by tifffile's letters."""

    def read(index: Index) -> Array:
        by_axis = dict(zip("YX", index, strict=True))
        return image[tuple(by_axis.get(axis, number) for axis in axes)]

    return Computed([image.shape[axes.index(axis)] for axis in "YX"], image.dtype, read)


def _known_in_all_bands(masks: Readable, axes: str) -> Computed:
    along = 2 if axes.startswith("YX") else 0
    bands = _band(masks, axes, slice(None))
    return Computed(bands.shape, bool, lambda index: bands[index].all(axis=along))
