"""HDF5, and the formats built on it: NeXus, NetCDF-4, Data Exchange and MATLAB 7.3."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

import h5py

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.formats.base import Choice, Format, Images
from tvstokes_mpi.io.formats.container import opened_once
from tvstokes_mpi.io.formats.hdf5 import detector, leftovers, meaning, pixels, search, sources
from tvstokes_mpi.io.formats.hdf5.members import open_file, text
from tvstokes_mpi.io.formats.hdf5.writer import NETCDF_ENDINGS, NEXUS_ENDINGS, Hdf5Writer
from tvstokes_mpi.io.image.description import RULES
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options.options import Options

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _recognises(path: Path, start: bytes) -> bool:
    """HDF5 may begin after a block of the user's, of 512 bytes times a power of two."""
    if not start or start.startswith(_SIGNATURE):
        return bool(start)
    with path.open("rb") as file:
        for power in range(9, path.stat().st_size.bit_length()):
            file.seek(1 << power)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
    return False


def _open_file(path: Path, files: ExitStack) -> h5py.File:
    return files.enter_context(open_file(path))


def _open(path: Path, options: Options, files: ExitStack, rules: int = RULES) -> Stored:
    with path.open("rb") as raw:
        if not _recognises(path, raw.read(len(_SIGNATURE))):
            raise InputError(f"cannot read {path}: it is not an HDF5 file, whatever its name says")
    file = opened_once(_open_file, path, files)
    name, dataset = search.find(file, path, options.dataset)
    title = f"{name} in {path}"
    if dataset.shape is None:
        raise InputError(f"{title} is empty")
    opened: dict[Path, h5py.File] = {}
    origins = [dataset, *sources.virtual_sources(dataset, title, files, opened)]
    raw_files = []
    for origin in origins:
        sources.load_filters(origin, title)
        raw_files += sources.external_files(origin)
    if rules > 1 and text(dataset.attrs.get("IMAGE_SUBCLASS")) == "IMAGE_INDEXED":
        raise InputError(
            f"{title} is an indexed image, whose values number the colours of a palette, and smoothing would mix them; "
            "apply the palette first. If they are intensities after all, delete its attribute IMAGE_SUBCLASS"
        )
    about, native = meaning.describe(file, dataset, name, rules)
    about.compressed = any(set(sources.filters_of(origin)) - sources.MERE_FILTERS for origin in origins)
    stored = pixels.stored(dataset, meaning.true_type(dataset), origins, title, files)
    stored.description = about
    stored.files = [*{Path(origin.file.filename) for origin in origins}, *opened, *raw_files]
    native.left_behind += leftovers.left_behind(native)
    about.dropped += native.left_behind
    if rules > 1:
        detector.amend(native, stored)
    if dialect := search.dialect_of(file):
        axes = about.axes
        dialect.amend(dataset, name, stored)
        native.has_axes_elsewhere = about.axes != axes
    else:  # an instrument's tree is mostly further copies of the noisy image, and an index of those
        native.beside = leftovers.members_beside(native)
    return stored


def _list_images(path: Path) -> Images:
    with open_file(path) as file:
        names = search.images_in(file, path)
        return Images(list(map(Choice.of_dataset, names)), search.other_images(file, names))


FORMAT = Format(
    name="HDF5",
    endings=(".h5", ".hdf5", ".hdf", ".he5", *NEXUS_ENDINGS, *NETCDF_ENDINGS),
    recognises=_recognises,
    open=_open,
    open_by_first_rules=partial(_open, rules=1),
    writer=Hdf5Writer,
    choices=("dataset",),
    list_images=_list_images,
)
