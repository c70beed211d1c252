"""What an HDF5 file holds beside its image, and only an output that keeps its tree gets."""

from collections.abc import Iterator

import h5py

from tvstokes_mpi.io.formats.container import is_taken, once_per_file
from tvstokes_mpi.io.formats.hdf5.meaning import Native
from tvstokes_mpi.io.formats.hdf5.members import member_of

# Those that only lead to the image, or that an output has anew.
_SIGNPOSTS = {"NX_class", "default", "signal", "axes", "auxiliary_signals", "_NCProperties", "_nc3_strict"}
_MOST_LOOKED_AT = 200  # members of a group


def members_beside(native: Native) -> dict[str, list[str]]:
    """Return the members of each group on the way to the image, but for those that a batch takes too."""
    parts = native.path.strip("/").split("/")
    places = ["".join(f"/{part}" for part in parts[:depth]) for depth in range(len(parts))]
    return {place: _not_taken(native.file[place or "/"], place) for place in places}


def left_behind(native: Native) -> Iterator[str]:
    """Yield their names. It looks only into the groups on the way to the image."""
    file = native.file
    used = {native.dataset, *native.companions.values()}
    parts = native.path.strip("/").split("/")
    is_ours = "tvstokes_mpi_version" in file.attrs
    for depth, (place, names) in enumerate(members_beside(native).items()):
        group = file[place or "/"]
        others = [each for each in names if each != parts[depth]]
        for each in others[:_MOST_LOOKED_AT]:
            member = member_of(group, each)
            if member in used or (is_ours and each in ("entry", "plane_parameters")):
                continue
            kind = "group" if isinstance(member, h5py.Group) else "dataset"
            yield f"the {kind} {each}" if depth == len(parts) - 1 else f"the {kind} {place}/{each}"
        if len(others) > _MOST_LOOKED_AT:
            yield f"{len(others) - _MOST_LOOKED_AT} more members of {place or '/'}"
        is_copied = depth == 0 and (native.is_netcdf or is_ours)
        if not is_copied and any(key not in _SIGNPOSTS and not key.endswith("_indices") for key in group.attrs):
            yield f"the attributes of {place or '/'}"


@once_per_file
def _not_taken(group: h5py.Group, place: str) -> list[str]:
    return [name for name in group if not is_taken(f"{place}/{name}")]
