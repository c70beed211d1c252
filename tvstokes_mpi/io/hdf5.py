"""Finding the image in an HDF5 or NeXus file."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.formats import require
from tvstokes_mpi.io.stack import Stored
from tvstokes_mpi.machine import allow_open_files

_MOST_LISTED = 20
_CHANNEL_NAMES = ("c", "s", "channel", "channels", "band", "rgb", "color", "colour")


def open_file(path: Path) -> h5py.File:
    """For reading. Tiles are whole chunks, so a chunk cache would only cost memory."""
    try:
        return h5py.File(path, "r", rdcc_nbytes=0)
    except OSError as error:
        if "lock" not in str(error).replace(str(path), "").replace("block", ""):
            raise
        raise InputError(
            f"cannot lock {path}: another program is writing it, or its file system has no locks (NFS, Lustre). "
            "If nothing is writing it, set HDF5_USE_FILE_LOCKING=FALSE"
        ) from error


def open_image(path: Path, name: str | None, files: ExitStack) -> Stored:
    """The dataset of that name, or else the one that the file offers."""
    file = files.enter_context(open_file(path))
    name = _choose(file, path) if name is None else "/" + name.strip("/")
    dataset = _get(file, name)
    if not isinstance(dataset, h5py.Dataset):
        raise InputError(f"{path} has no dataset {name}{_listing(dict(_walk(file)))}")
    title = f"{name} in {path}"
    if dataset.shape is None:
        raise InputError(f"{title} is empty")
    opened: dict[Path, h5py.File] = {}
    origins = [dataset, *_virtual_sources(dataset, title, files, opened)]
    for origin in origins:
        _load_filters(origin, title)
    raw_files = [Path(file) for origin in origins for file, *_ in origin.external or () if Path(file).exists()]
    roles = _roles(dataset, file[name.rpartition("/")[0] or "/"])
    return Stored(
        dataset,
        title,
        roles,
        chunks=next((o.chunks for o in origins if o.chunks and o.ndim == dataset.ndim), None),
        alpha=(3,) if _text(dataset.attrs.get("interpretation")) == "rgba-image" else (),
        rgb=_is_rgb(dataset),
        files=[*{Path(origin.file.filename) for origin in origins}, *opened, *raw_files],
        attributes=dict(_attributes(dataset)),
    )


def _text(value: Any) -> str:
    """An attribute as text, however it was stored; the items of a list are joined by colons."""
    items = [] if value is None else np.ravel(value).tolist()
    return ":".join(item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items)


def _get(group: h5py.Group, name: str) -> Any:
    """The member, or None if there is none or its link leads nowhere."""
    with suppress(KeyError, OSError, RuntimeError, ValueError):
        return group[name]
    return None


def _walk(group: h5py.Group, prefix: str = "", seen: set[Any] | None = None) -> Iterator[tuple[str, Any]]:
    """Every dataset once, through links too, and every link that leads nowhere."""
    seen = {group} if seen is None else seen
    for name in group:
        member = _get(group, name)
        if member is None:
            yield f"{prefix}/{name}", group.get(name, getlink=True)
        elif member not in seen:
            seen.add(member)
            if isinstance(member, h5py.Group):
                yield from _walk(member, f"{prefix}/{name}", seen)
            elif isinstance(member, h5py.Dataset):
                yield f"{prefix}/{name}", member


def _listing(members: dict[str, Any]) -> str:
    def describe(member: Any) -> str:
        if isinstance(member, h5py.Dataset):
            return f"{member.shape} {member.dtype}"
        return f"(a broken link to {getattr(member, 'filename', member.path)})"

    entries = [f"{name} {describe(member)}" for name, member in list(members.items())[:_MOST_LISTED]]
    more = f" and {len(members) - _MOST_LISTED} more" if len(members) > _MOST_LISTED else ""
    return f"; it holds {', '.join(entries)}{more}" if entries else ""


def _signals(group: h5py.Group, prefix: str, seen: set[Any]) -> Iterator[str]:
    """The datasets that NeXus attributes name as the ones to show."""
    seen.add(group)
    signal, default = (_text(group.attrs.get(key)) for key in ("signal", "default"))
    if signal and signal in list(group):
        yield f"{prefix}/{signal}"
        return
    for name in [default] if default in list(group) else group:
        member = _get(group, name)
        if isinstance(member, h5py.Group) and member not in seen:
            yield from _signals(member, f"{prefix}/{name}", seen)
        elif isinstance(member, h5py.Dataset) and _text(member.attrs.get("signal")) == "1":
            yield f"{prefix}/{name}"


def _choose(file: h5py.File, path: Path) -> str:
    def extent(member: Any) -> int:
        """How many axes are longer than one."""
        return sum(size > 1 for size in getattr(member, "shape", None) or ())

    signals = [name for name in _signals(file, "", set()) if _get(file, name) is None or extent(file[name]) >= 2]
    if len(signals) == 1:
        return signals[0]
    members = dict(_walk(file))
    datasets = {name: member for name, member in members.items() if isinstance(member, h5py.Dataset)}
    images = {name: d for name, d in datasets.items() if extent(d) >= 2 and d.dtype.kind in "iufc"}
    if len(images) > 1:
        raise InputError(f"{path} has several images, so choose one with --dataset{_listing(images)}")
    if not images and not len(datasets) == len(members) == 1:
        raise InputError(f"{path} has no dataset with a 2-D image{_listing(members)}")
    return next(iter(images or datasets))


def _virtual_sources(
    dataset: h5py.Dataset, title: str, files: ExitStack, opened: dict[Path, h5py.File], above: tuple[Any, ...] = ()
) -> Iterator[h5py.Dataset]:
    """Those at any depth, whose files are put into `opened`.

    HDF5 reads a source that it cannot open as fill values without a word. So each is looked for here, where HDF5
    would look, and is kept open, which HDF5 then shares.
    """
    if dataset in above:
        raise InputError(
            f"{title} is a virtual dataset, and {dataset.name} in {dataset.file.filename} is its own source"
        )
    home = Path(dataset.file.filename).parent
    prefixes = [p.replace("${ORIGIN}", str(home)) for p in os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep) if p]
    pairs = {(s.file_name, s.dset_name) for s in dataset.virtual_sources()} if dataset.is_virtual else set()
    for file_name, name in sorted(pairs):
        if "%b" in file_name + name:  # a pattern for sources that are still being added
            continue
        given = Path(dataset.file.filename if file_name == "." else file_name)
        relative = Path(given.name) if given.is_absolute() else given
        places = [given] * (given.is_absolute() or file_name == ".")
        places += [Path(folder, relative) for folder in (*prefixes, str(home), ".")]
        found = next((place for place in places if place.is_file()), None)
        if found and found not in opened:
            if not allow_open_files():
                raise InputError(
                    f"{title} is a virtual dataset of more than {len(opened)} files, which must all be open at once; "
                    "raise the limit on open files (ulimit -n)"
                )
            opened[found] = files.enter_context(open_file(found))
        source = found and _get(opened[found], name)
        if not isinstance(source, h5py.Dataset):
            raise InputError(f"{title} is a virtual dataset, and its source {name} in {file_name} is missing")
        yield source
        yield from _virtual_sources(source, title, files, opened, (*above, dataset))


def _load_filters(dataset: h5py.Dataset, title: str) -> None:
    settings = dataset.id.get_create_plist()
    for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            require("hdf5plugin", f"the compression filter {code} of {title}")
            if not h5py.h5z.filter_avail(code):
                raise InputError(f"{title} is compressed with filter {code}, which neither h5py nor hdf5plugin has")


def _roles(dataset: h5py.Dataset, group: h5py.Group) -> str:
    labels = [_text(dataset.attrs.get(key)) for key in ("DIMENSION_LABELS", "axes")] + [_text(group.attrs.get("axes"))]
    for label in labels:
        names = label.lower().replace(",", ":").split(":")
        names = list(names[0]) if len(names) == 1 else [name.strip() for name in names]
        if len(names) == dataset.ndim and names.count("y") == names.count("x") == 1:
            return "".join({"y": "Y", "x": "X"}.get(n, "C" if n in _CHANNEL_NAMES else "Z") for n in names)
    last = {"image": "YX", "rgb-image": "YXC", "rgba-image": "YXC", "INTERLACE_PIXEL": "YXC", "INTERLACE_PLANE": "CYX"}
    known = last.get(_text(dataset.attrs.get("interpretation", dataset.attrs.get("INTERLACE_MODE"))), "")
    return known.rjust(dataset.ndim, "Z") if 0 < len(known) <= dataset.ndim else ""


def _is_rgb(dataset: h5py.Dataset) -> bool:
    """By NeXus's word, or that of HDF5's image specification, where only true colour has an interlace mode."""
    return (
        _text(dataset.attrs.get("interpretation")) in ("rgb-image", "rgba-image") or "INTERLACE_MODE" in dataset.attrs
    )


def _attributes(dataset: h5py.Dataset) -> Iterator[tuple[str, tuple[Any, Any]]]:
    """Those that mean the same in another file: references to this one's objects do not."""
    for name in dataset.attrs:
        with suppress(OSError, TypeError):  # a type that h5py cannot represent
            kind = dataset.attrs.get_id(name)
            if name not in ("DIMENSION_LIST", "target") and not kind.get_type().detect_class(h5py.h5t.REFERENCE):
                yield name, (dataset.attrs[name], kind.dtype)
