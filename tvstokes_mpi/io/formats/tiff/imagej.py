"""ImageJ's hyperstacks."""

import json
import math
import re
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np

from tvstokes_mpi.io.formats.base import Provenance
from tvstokes_mpi.io.formats.text import NOT_IN_UNICODE, escaped, unescaped
from tvstokes_mpi.io.formats.tiff.tags import CENTIMETRE, Tag
from tvstokes_mpi.io.image import units
from tvstokes_mpi.io.image.description import Axis, Description
from tvstokes_mpi.io.image.scaling import Scaling

SETTINGS = "ImageJ's settings"  # among the features

Metadata = dict[str, Any]  # by ImageJ's keys

_BINARY = ("Info", "Labels", "Ranges", "LUTs", "Plot", "ROI", "Overlays", "Properties")  # these have a tag of their own
_OF_THE_SHAPE = ("images", "channels", "slices", "frames", "axes", "rgb", "colormapped", "tvstokes")
_OF_THE_AXES = ("ImageJ", "hyperstack", "mode", "loop", "unit", "yunit", "zunit", "tunit", "spacing", "finterval")
_TYPES = ("uint8", "uint16", "int16", "float32")
_NOT_ASCII = re.compile(r"[^\0-\x7f]")
# A value ends at a line's end, and one that begins like a number or a truth value is read as that.
_NOT_IN_A_VALUE = re.compile(r"[\0-\x1f\x7f=\\]|^[-+.\d]|^(?=(true|false|nan|inf|infinity)$).", re.I)


def _unescaped(value: object) -> str:
    return unescaped(str(value))


def metadata_of(file: Any) -> Metadata:
    """ImageJ's metadata, with the codes in its values as the header has them. Some tifffiles would decode those."""
    metadata = dict(file.imagej_metadata)
    for line in (file.pages.first.imagej_description or "").splitlines():
        key, _, value = (part.strip() for part in line.partition("="))
        if "\\" in value and key in metadata and key not in _BINARY:
            metadata[key] = value
    return metadata


def describe(
    about: Description, metadata: Metadata, shape: tuple[int, ...], per_unit: list[float], unit_of_tags: int
) -> Metadata:
    """Add what ImageJ's metadata says to a description, and return the part of it to write again.

    `per_unit` are the pixels along X and Y by the resolution's tags.
    """
    unit = str(metadata.get("unit", ""))
    spacings = {"T": (metadata.get("finterval"), _unescaped(metadata.get("tunit", "s")))}
    if units.named(unit):
        spacings["Z"] = metadata.get("spacing", 1), _unescaped(metadata.get("zunit", unit))  # ImageJ leaves out a 1
        # The description's unit overrules that of the tags. But ImageJ converts this pair, which Micro-Manager writes.
        factor = 1
        if unit == "um" and unit_of_tags == CENTIMETRE:
            factor = 10_000
        for role, count in zip("XY", per_unit, strict=False):
            spacings[role] = factor / count, _unescaped(metadata.get(f"{role.lower()}unit", unit))
    about.set_spacings(spacings)
    labels = metadata.get("Labels")
    if "C" in about.roles and isinstance(labels, list):
        count = shape[about.roles.index("C")]
        if labels == labels[:count] * (len(labels) // count):
            about.channel_names = tuple(labels[:count])
    kept = {key: value for key, value in metadata.items() if key not in _OF_THE_SHAPE}
    if has_settings(kept.keys() - {"Labels"} if about.channel_names else kept):
        about.extras.append(SETTINGS)
    return kept


def has_settings(keys: Iterable[str]) -> bool:
    """Whether metadata with these keys says more than the shape and the calibration."""
    return bool(set(keys) - {*_OF_THE_SHAPE, *_OF_THE_AXES, "order"})


def roles_for(axes: list[Axis], dtype: np.dtype[Any], is_rgb: bool) -> str | None:
    """ImageJ's letters for these axes, or None if it cannot hold such an image."""
    if dtype.name not in _TYPES or any(axis.counts_positions for axis in axes):
        return None
    roles = "".join(axis.role for axis in axes)
    roles = roles.replace("Q", "T" if "Z" in roles else "Z")
    if "S" in roles and not (is_rgb and dtype == "u1"):
        return None
    return roles if re.fullmatch("T?Z?C?YXS?", roles) else None


def calibration(axes: list[Axis], roles: str, shape: tuple[int, ...], names: tuple[str, ...]) -> Metadata:
    """ImageJ's metadata for an image from another format. The resolution's tags are then in the unit of X."""
    spacing_keys = {"Z": "spacing", "T": "finterval"}
    unit_keys = {"X": "unit", "Y": "yunit", "Z": "zunit", "T": "tunit"}
    found: Metadata = {}
    for role, axis in zip(roles, axes, strict=True):
        if not axis.spacing or role not in unit_keys:
            continue
        if role in spacing_keys:
            found[spacing_keys[role]] = abs(axis.spacing)
        if axis.unit:
            unit = {"second": "sec", "inch": "inch"}.get(axis.unit, units.symbol(axis.unit))
            found[unit_keys[role]] = escaped(unit, _NOT_IN_A_VALUE)
    for key in ("yunit", "zunit"):
        if key in found and found[key] == found.get("unit"):
            del found[key]
    if "C" in roles and len(names) == shape[roles.index("C")]:
        labels = [escaped(name, NOT_IN_UNICODE) for name in names]
        found["Labels"] = labels * math.prod(shape[: roles.index("C")])
    return found


def rescaled(metadata: Metadata, scaling: Scaling, dtype: np.dtype[Any]) -> Metadata:
    """Return the metadata without the display's range, and with the straight line from stored numbers to values."""
    result = {key: value for key, value in metadata.items() if key not in ("min", "max", "Ranges", "cf", "c0", "c1")}
    is_straight = metadata.get("cf", 0) == 0
    if is_straight and dtype.kind == "u":  # ImageJ needs the line of a signed type for itself
        factor, offset = scaling.after(metadata.get("c1", 1), metadata.get("c0", 0))
        result |= {"cf": 0, "c0": offset, "c1": factor, "vunit": metadata.get("vunit", "value")}
    return result


def description(
    tifffile: ModuleType, metadata: Metadata, shape: tuple[int, ...], roles: str, provenance: Provenance
) -> str:
    """The text in which ImageJ keeps the shape and the settings."""
    is_rgb = "S" in roles
    axes_of_a_page = 3 if is_rgb else 2
    plain: Metadata = {"hyperstack": len(shape) > axes_of_a_page}
    plain |= {key: value for key, value in metadata.items() if key not in _BINARY}
    plain["tvstokes"] = json.dumps(provenance)
    coded = ""  # some versions of tifffile would escape these values' codes again
    for key, value in list(plain.items()):
        if "\\" in str(value):
            coded += f"{key.lower()}={plain.pop(key)}\n"
    return escaped(tifffile.imagej_description(shape, roles, rgb=is_rgb, **plain) + coded, _NOT_ASCII)


def binary_tags(tifffile: ModuleType, metadata: Metadata) -> list[Tag]:
    """The tags for labels, lookup tables and the like."""
    binary = {key: value for key, value in metadata.items() if key in _BINARY}
    return [Tag(*each) for each in tifffile.imagej_metadata_tag(binary, "<")]
