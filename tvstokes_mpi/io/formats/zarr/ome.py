"""OME-Zarr's metadata. That of an input is kept; a new store gets version 0.5."""

import copy
from collections.abc import Mapping
from typing import Any

from tvstokes_mpi.io.image import units
from tvstokes_mpi.io.image.description import Axis, Description

_ORDER = "TCZYX"
_UNDERSTOOD = {"ome", "version", "multiscales", "omero", "tvstokes", "_creator"}  # of a group's attributes
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def _block(attributes: Mapping[str, Any]) -> Any:
    """From version 0.5 on, all is under one key."""
    return attributes["ome"] if isinstance(attributes.get("ome"), dict) else attributes


def multiscale_of(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Empty for what is no image."""
    found = _block(attributes).get("multiscales")
    return found[0] if isinstance(found, list) and found else {}


def level_names(attributes: Mapping[str, Any]) -> list[str]:
    return [level["path"] for level in multiscale_of(attributes).get("datasets", ())]


def from_level(attributes: dict[str, Any], name: str, alone: bool = False) -> dict[str, Any]:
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
    """For a group that holds several images, what its attributes are called in a list of what is not kept."""
    names = {"plate": "the plate's layout", "well": "the plate's layout", "bioformats2raw.layout": "the list of series"}
    return next((name for key, name in names.items() if key in _block(attributes)), None)


def describe(attributes: dict[str, Any], shape: tuple[int, ...]) -> Description:
    multiscale = multiscale_of(attributes)
    entries = [
        {"name": each} if isinstance(each, str) else each for each in multiscale.get("axes") or "tczyx"[-len(shape) :]
    ]
    kinds = [each.get("type") or _TYPES.get(each["name"].upper()) for each in entries]
    spatial = [n for n, kind in enumerate(kinds) if kind == "space"]
    roles = dict(zip(spatial[::-1], "XYZ", strict=False))
    if sorted(entries[n]["name"].upper() for n in spatial) == ["X", "Y", "Z"]:
        roles = {n: entries[n]["name"].upper() for n in spatial}
    scales, origins = [1.0] * len(shape), [0.0] * len(shape)
    for each in (
        *multiscale["datasets"][0].get("coordinateTransformations", ()),
        *multiscale.get("coordinateTransformations", ()),
    ):
        for n, (factor, shift) in enumerate(
            zip(each.get("scale", [1] * len(shape)), each.get("translation", [0] * len(shape)), strict=True)
        ):
            scales[n], origins[n] = scales[n] * factor, origins[n] * factor + shift
    axes = []
    for n, (entry, kind) in enumerate(zip(entries, kinds, strict=True)):
        axis, unit = (
            Axis(roles.get(n) or {"time": "T", "channel": "C"}.get(kind or "", "Q"), entry["name"]),
            entry.get("unit", ""),
        )
        is_scaled = unit or (kind == "space" and any(scales[m] != 1 for m in spatial)) or scales[n] != 1
        axes.append(axis.spaced(scales[n], unit, origins[n]) if is_scaled and kind != "channel" else axis)
    labels = tuple(str(each.get("label", "")) for each in _block(attributes).get("omero", {}).get("channels", ()))
    about = Description(tuple(axes), labels if any(labels) else ())
    about.colour = "channels" * any(axis.role == "C" and size > 1 for axis, size in zip(axes, shape, strict=True))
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
    roles = {n: axis.role.replace("S", "C") for n, axis in enumerate(axes) if shape[n] > 1 or axis.role != "Q"}
    for spare in (role for role in "ZTC" if role not in roles.values()):
        roles |= dict.fromkeys([n for n, role in roles.items() if role == "Q"][-1:], spare)
    if "Q" in roles.values() or len(set(roles.values())) < len(roles):
        return None
    return dict(sorted(roles.items(), key=lambda pair: _ORDER.index(pair[1])))


def fits(axis: Axis, role: str) -> bool:
    """Whether an axis in this role can have that unit."""
    return not axis.unit or bool(role != "C" and (units.seconds if role == "T" else units.metres)(axis.unit))


def created(axes: list[Axis], roles: str, levels: int, channels: list[dict[str, Any]]) -> dict[str, Any]:
    """The attributes of a new group, whose levels halve Y and X."""
    axes = [axis if fits(axis, role) else Axis() for axis, role in zip(axes, roles, strict=True)]
    entries = [
        {"name": role.lower(), "type": _TYPES[role]} | ({"unit": axis.unit} if axis.unit else {})
        for axis, role in zip(axes, roles, strict=True)
    ]
    datasets = []
    for level in range(levels):
        steps = [
            (axis, axis.spacing or 1.0, 2**level if role in "YX" else 1) for axis, role in zip(axes, roles, strict=True)
        ]
        scale = {"type": "scale", "scale": [size * factor for _, size, factor in steps]}
        shift = {
            "type": "translation",
            "translation": [axis.origin + size * (factor - 1) / 2 for axis, size, factor in steps],
        }
        datasets.append({"path": str(level), "coordinateTransformations": [scale, shift]})
    multiscale = {"name": "denoised", "axes": entries, "datasets": datasets, "type": "mean"}
    return {
        "ome": {"version": "0.5", "multiscales": [multiscale]} | ({"omero": {"channels": channels}} if channels else {})
    }
