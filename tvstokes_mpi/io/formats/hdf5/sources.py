"""What a dataset needs beside its own file: the sources of a virtual one, and compression filters."""

import itertools
import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import h5py

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import require
from tvstokes_mpi.io.formats.hdf5.members import member_of, open_file
from tvstokes_mpi.system.machine import allow_open_files

MERE_FILTERS = {h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}  # these compress nothing


def virtual_sources(
    dataset: h5py.Dataset,
    title: str,
    files: ExitStack,
    opened: dict[Path, h5py.File],
    above: tuple[h5py.Dataset, ...] = (),
) -> Iterator[h5py.Dataset]:
    """The sources of a virtual dataset at any depth, whose files are put into `opened`.

    HDF5 reads a source that it cannot open as fill values without a word. So each is looked for here, where HDF5
    would look, and is kept open, which HDF5 then shares.
    """
    if dataset in above:
        raise InputError(
            f"{title} is a virtual dataset, and {dataset.name} in {dataset.file.filename} is its own source"
        )
    if not dataset.is_virtual:
        return
    files.callback(_close_layout, dataset)
    pairs = {(source.file_name, source.dset_name) for source in dataset.virtual_sources()}
    for pair in sorted(pairs):
        is_pattern = "%b" in "".join(pair)  # for sources numbered from 0, as far as they go
        for number in itertools.count() if is_pattern else [0]:
            file_name, name = (each.replace("%b", str(number)).replace("%%", "%") for each in pair)
            found = _find(dataset, file_name)
            if found and found not in opened:
                if not allow_open_files():
                    raise InputError(
                        f"{title} is a virtual dataset of more than {len(opened)} files, which must all be open at "
                        "once; raise the limit on open files (ulimit -n)"
                    )
                opened[found] = files.enter_context(open_file(found))
            source = found and member_of(opened[found], name)
            if not isinstance(source, h5py.Dataset):
                if number:
                    break
                raise InputError(f"{title} is a virtual dataset, and its source {name} in {file_name} is missing")
            yield source
            yield from virtual_sources(source, title, files, opened, (*above, dataset))


def _close_layout(dataset: h5py.Dataset) -> None:
    """HDF5 crashes as the process exits if the property list of a virtual dataset is still open.

    h5py keeps that list for as long as anything refers to the dataset, such as an exception's traceback.
    """
    with suppress(AttributeError, ValueError):
        dataset._dcpl.close()


def _find(dataset: h5py.Dataset, file_name: str) -> Path | None:
    home = Path(dataset.file.filename).parent
    prefixes = [p.replace("${ORIGIN}", str(home)) for p in os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep) if p]
    given = Path(dataset.file.filename if file_name == "." else file_name)
    relative = Path(given.name) if given.is_absolute() else given
    places = []
    if given.is_absolute() or file_name == ".":
        places.append(given)
    places += [Path(folder, relative) for folder in (*prefixes, str(home), ".")]
    return next((place for place in places if place.is_file()), None)


def external_files(dataset: h5py.Dataset) -> list[Path]:
    """The raw files in which a dataset keeps its values, as far as they exist."""
    if not dataset.external:
        return []
    return [Path(name) for name, *_ in dataset.external if Path(name).exists()]


def chunks_of(dataset: h5py.Dataset) -> tuple[int, ...] | None:
    """Return `dataset.chunks`, without the property list that h5py would keep open for that."""
    settings = dataset.id.get_create_plist()
    return settings.get_chunk() if settings.get_layout() == h5py.h5d.CHUNKED else None


def filters_of(dataset: h5py.Dataset) -> list[int]:
    """The codes of a dataset's filters, in their order."""
    settings = dataset.id.get_create_plist()
    return [settings.get_filter(n)[0] for n in range(settings.get_nfilters())]


def load_filters(dataset: h5py.Dataset, title: str) -> None:
    """Load the plug-ins that a dataset's filters need, or refuse it."""
    for code in filters_of(dataset):
        if not h5py.h5z.filter_avail(code):
            require("hdf5plugin", f"the compression filter {code} of {title}")
            if not h5py.h5z.filter_avail(code):
                raise InputError(f"{title} is compressed with filter {code}, which neither h5py nor hdf5plugin has")
