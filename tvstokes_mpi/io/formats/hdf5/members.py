"""Opening an HDF5 file and looking at its members, whatever state they are in."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from tvstokes_mpi.errors import InputError


class Attribute(NamedTuple):
    """The value of an HDF5 attribute, and its type unless h5py is to choose that."""

    value: Any
    dtype: np.dtype[Any] | None = None


Attributes = dict[str, Attribute]
Identity = tuple[str, int]  # an object's file, and its address there


def identity_of(item: h5py.HLObject) -> Identity:
    """Return what tells an object from all others, without keeping it open."""
    return item.file.filename, h5py.h5o.get_info(item.id).addr


def open_file(path: Path) -> h5py.File:
    """Open a file for reading. Regions are read in whole chunks, so a chunk cache would only cost memory."""
    try:
        return h5py.File(path, "r", rdcc_nbytes=0)
    except OSError as error:
        if "lock" not in str(error).replace(str(path), "").replace("block", ""):
            raise
        raise InputError(
            f"cannot lock {path}: another program is writing it, or its file system has no locks (NFS, Lustre). "
            "If nothing is writing it, set HDF5_USE_FILE_LOCKING=FALSE"
        ) from error


def text(value: Any) -> str:
    """An attribute as text, however it was stored; the items of a list are joined by colons."""
    if value is None:
        return ""
    return ":".join(map(_as_text, np.ravel(value).tolist()))


def _as_text(item: object) -> str:
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def datasets_among(group: h5py.Group, names: Iterable[str]) -> dict[str, h5py.Dataset]:
    """The datasets that these names lead to."""
    found = {}
    for name in filter(None, names):
        member = member_of(group, name)
        if isinstance(member, h5py.Dataset):
            found[name] = member
    return found


def member_of(group: h5py.Group, name: str) -> Any:
    """The member, or None if there is none or its link leads nowhere."""
    with suppress(KeyError, OSError, RuntimeError, ValueError):
        return group[name]
    return None


def names_matching(group: h5py.Group, *patterns: str) -> list[str]:
    """The datasets below a group whose paths have a part for each of these regular expressions, in natural order."""
    found = []
    for name in sorted(group, key=lambda name: (len(name), name)):
        member = member_of(group, name) if re.fullmatch(patterns[0], name) else None
        if len(patterns) == 1 and isinstance(member, h5py.Dataset):
            found.append(f"/{name}")
        elif len(patterns) > 1 and isinstance(member, h5py.Group):
            found += [f"/{name}{rest}" for rest in names_matching(member, *patterns[1:])]
    return found


def walk(group: h5py.Group, prefix: str = "", seen: set[Any] | None = None) -> Iterator[tuple[str, Any]]:
    """Every dataset once, through links too, and every link that leads nowhere."""
    seen = {group} if seen is None else seen
    for name in group:
        member = member_of(group, name)
        if member is None:
            yield f"{prefix}/{name}", group.get(name, getlink=True)
        elif member not in seen:
            seen.add(member)
            if isinstance(member, h5py.Group):
                yield from walk(member, f"{prefix}/{name}", seen)
            elif isinstance(member, h5py.Dataset):
                yield f"{prefix}/{name}", member


def attributes_of(item: h5py.HLObject) -> Attributes:
    """The attributes that mean the same in another file: references to this one's objects do not."""
    found = {}
    for name in item.attrs:
        with suppress(OSError, TypeError):  # a type that h5py cannot represent
            kind = item.attrs.get_id(name)
            if not kind.get_type().detect_class(h5py.h5t.REFERENCE):
                found[name] = Attribute(item.attrs[name], kind.dtype)
    return found
