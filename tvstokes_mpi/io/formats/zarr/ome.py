"""OME-Zarr's metadata. That of an input is kept; a new store gets version 0.5."""

import copy
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image import units
from tvstokes_mpi.io.image.description import Axis, Description

_VERSIONS = re.compile(r"0\.[1-6](\D.*)?")  # with drafts, such as 0.6.dev2
_ORDER = "TCZYX"
_UNDERSTOOD = {"ome", "version", "multiscales", "omero", "tvstokes", "_creator"}  # of a group's attributes
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_ROLES = {"time": "T", "channel": "C"}

Json = dict[str, Any]  # as it stands in a store


def _block(attributes: Mapping[str, Any]) -> Any:
    """Return the OME attributes. From version 0.5 on, they are all under one key."""
    return attributes["ome"] if isinstance(attributes.get("ome"), dict) else attributes


def multiscale_of(attributes: Mapping[str, Any]) -> Json:
    """The entry of a group's first image. It is empty for a group that is no image."""
    found = _block(attributes).get("multiscales")
    if isinstance(found, list) and found:
        return dict(found[0])
    return {}


def level_names(attributes: Mapping[str, Any]) -> list[str]:
    """The paths of an image's levels, from the largest down."""
    return [level["path"] for level in multiscale_of(attributes).get("datasets", ())]


def from_level(attributes: Json, name: str, alone: bool = False) -> Json:
    """The attributes of a group that has only the first image, and that from the named level down, or that `alone`."""
    attributes = copy.deepcopy(attributes)
    del _block(attributes)["multiscales"][1:]
    levels = multiscale_of(attributes)["datasets"]
    if name:
        del levels[: level_names(attributes).index(name)]
    if alone:
        del levels[1:]
    return attributes


def name_of_layout(attributes: Mapping[str, Any]) -> str | None:
    """What the attributes of a group of several images are called in the list of what is not kept."""
    names = {"plate": "the plate's layout", "well": "the plate's layout", "bioformats2raw.layout": "the list of series"}
    return next((name for key, name in names.items() if key in _block(attributes)), None)


def _axis_entries(multiscale: Json, dimensions: int) -> list[Json]:
    """Return the axes, each with a name and a type. Early versions have only names, or not even those."""
    entries = []
    for each in multiscale.get("axes") or _intrinsic_system(multiscale).get("axes") or "tczyx"[-dimensions:]:
        entry = {"name": each} if isinstance(each, str) else dict(each)
        entry["type"] = entry.get("type") or _TYPES.get(entry["name"].upper())
        entries.append(entry)
    return entries


def _intrinsic_system(multiscale: Json) -> Json:
    """Return the coordinate system of version 0.6 into which the levels are placed, or nothing."""
    systems = multiscale.get("coordinateSystems") or [{}]
    outputs = [each.get("output") for each in multiscale["datasets"][0].get("coordinateTransformations", ())]
    names = [each.get("name") if isinstance(each, dict) else each for each in outputs]
    return dict(next((each for each in systems if each.get("name") in names), systems[0]))


def _in_order(transformations: list[Json]) -> Iterator[Json]:
    """Yield transformations one by one, with those of a sequence in its place."""
    for each in transformations:
        if each.get("type") == "sequence":
            yield from _in_order(each["transformations"])
        else:
            yield each


def _scales_and_origins(multiscale: Json, dimensions: int) -> tuple[list[float], list[float]]:
    """Return those of the first level, after its own transformations and those of the whole image.

    In version 0.6 the latter lead on to other coordinate systems, and do not bear on the pixels' size.
    """
    scales, origins = np.ones(dimensions), np.zeros(dimensions)
    owners = [multiscale["datasets"][0]]
    if "coordinateSystems" not in multiscale:
        owners.append(multiscale)
    for owner in owners:
        for transformation in _in_order(owner.get("coordinateTransformations", [])):
            factors = transformation.get("scale", 1)
            scales = scales * factors
            origins = origins * factors + transformation.get("translation", 0)
    return scales.tolist(), origins.tolist()


def _axes(multiscale: Json, dimensions: int) -> list[Axis]:
    entries = _axis_entries(multiscale, dimensions)
    scales, origins = _scales_and_origins(multiscale, dimensions)
    spatial = [n for n, entry in enumerate(entries) if entry["type"] == "space"]
    spatial_roles = {n: entries[n]["name"].upper() for n in spatial}
    if sorted(spatial_roles.values()) != ["X", "Y", "Z"]:
        spatial_roles = dict(zip(reversed(spatial), "XYZ", strict=False))
    is_space_scaled = any(scales[n] != 1 for n in spatial)
    axes = []
    for n, entry in enumerate(entries):
        axis = Axis(spatial_roles.get(n, _ROLES.get(entry["type"], "Q")), entry["name"])
        unit = entry.get("unit", "")
        is_scaled = is_space_scaled if n in spatial else scales[n] != 1
        if (unit or is_scaled) and axis.role != "C":
            axis = axis.spaced(scales[n], unit, origins[n])
        axes.append(axis)
    return axes


def describe(attributes: Json, shape: tuple[int, ...]) -> Description:
    """What a group's attributes say about its first level, which has this shape."""
    multiscale = multiscale_of(attributes)
    version = str(_block(attributes).get("version") or multiscale.get("version") or "0.4")
    if not _VERSIONS.fullmatch(version):
        raise InputError(
            f"this is OME-Zarr {version}, and tvstokes knows versions 0.1 to 0.6; upgrade it, "
            "or give the array and its spacing to tvstokes_mpi.denoise"
        )
    about = Description(tuple(_axes(multiscale, len(shape))))
    if "coordinateSystems" in multiscale and multiscale.get("coordinateTransformations"):
        about.extras.append("the transformations into other coordinate systems")
    channels = _block(attributes).get("omero", {}).get("channels", ())
    labels = tuple(str(each.get("label", "")) for each in channels)
    if any(labels):
        about.channel_names = labels
    for axis, size in zip(about.axes, shape, strict=True):
        if axis.role == "C" and size > 1:
            about.colour = "channels"
    if "omero" in _block(attributes):
        about.extras.append("the display settings")
    if len(level_names(attributes)) > 1:
        about.extras.append("the lower pyramid levels")
    if {*attributes, *_block(attributes)} - _UNDERSTOOD:
        about.extras.append("the group's attributes")
    return about


def arranged(axes: tuple[Axis, ...], shape: tuple[int, ...]) -> dict[int, str] | None:
    """The axes in OME-Zarr's order, each with its role. None if there are too many, or stage positions."""
    if any(axis.counts_positions for axis in axes):
        return None
    roles = {}
    for n, axis in enumerate(axes):
        if shape[n] > 1 or axis.role != "Q":
            roles[n] = axis.role.replace("S", "C")
    unknown = [n for n, role in roles.items() if role == "Q"]
    for spare in "ZTC":
        if unknown and spare not in roles.values():
            roles[unknown.pop()] = spare
    if unknown or len(set(roles.values())) < len(roles):
        return None
    return dict(sorted(roles.items(), key=lambda pair: _ORDER.index(pair[1])))


def fits(axis: Axis, role: str) -> bool:
    """Whether an axis in this role can have that unit."""
    if not axis.unit:
        return True
    if role == "T":
        return units.seconds(axis.unit) is not None
    return role != "C" and units.metres(axis.unit) is not None


def created(axes: list[Axis], roles: str, levels: int, channels: list[Json]) -> Json:
    """The attributes of a new group, whose levels halve Y and X."""
    by_role = {}
    entries = []
    for axis, role in zip(axes, roles, strict=True):
        by_role[role] = axis if fits(axis, role) else Axis()
        entries.append({"name": role.lower(), "type": _TYPES[role]})
        if by_role[role].unit:
            entries[-1]["unit"] = axis.unit
    datasets = [_level_entry(level, by_role) for level in range(levels)]
    block: Json = {"version": "0.5"}
    block["multiscales"] = [{"name": "denoised", "axes": entries, "datasets": datasets, "type": "mean"}]
    if channels:
        block["omero"] = {"channels": channels}
    return {"ome": block}


def _level_entry(level: int, axes: dict[str, Axis]) -> Json:
    """A binned pixel lies at the centre of those that it is made of."""
    scales = []
    origins = []
    for role, axis in axes.items():
        spacing = axis.spacing or 1.0
        binned = 2**level if role in "YX" else 1
        scales.append(spacing * binned)
        origins.append(axis.origin + spacing * (binned - 1) / 2)
    transformations = [{"type": "scale", "scale": scales}, {"type": "translation", "translation": origins}]
    return {"path": str(level), "coordinateTransformations": transformations}
