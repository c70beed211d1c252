"""OME-TIFF. An input's XML is kept, and changed only where the output differs."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.formats.text import NOT_IN_XML, escaped
from tvstokes_mpi.io.image import units
from tvstokes_mpi.io.image.description import Axis, Description
from tvstokes_mpi.io.image.markers import number

TYPES = {f"{u}int{bits}": f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32)}
TYPES |= {"float32": "float", "float64": "double"}

_OURS = "tvstokes_mpi"  # the namespace of our annotation
_WITH_MAPS = "http://www.openmicroscopy.org/Schemas/OME/2016-06"


def _root(file: Any) -> Element:
    with suppress(ElementTree.ParseError):  # tifffile reports it
        return ElementTree.fromstring(file.ome_metadata or "<OME/>")
    return Element("OME")


def from_companion(file: Any, path: Path) -> str | None:
    """The XML, if this file only names the one that has it."""
    if (pointer := _root(file).find("{*}BinaryOnly")) is None:
        return None
    companion = path.parent / pointer.get("MetadataFile", "")
    if not companion.is_file():
        raise InputError(f"{path} is one of a set of OME-TIFF files, whose metadata file {companion} is missing")
    if companion.suffix.lower() in (".ome", ".xml"):
        return companion.read_text("utf-8")
    with type(file)(companion) as master:
        return str(master.ome_metadata)


def check_files(file: Any, path: Path) -> None:
    """tifffile reads the planes of a missing file as zeros. A file that was renamed knows itself by its UUID."""
    root = _root(file)
    for each in root.iterfind(".//{*}TiffData/{*}UUID"):
        name = each.get("FileName", path.name)
        if each.text != root.get("UUID") and not (path.parent / name).is_file():
            raise InputError(f"{path} is one of a set of OME-TIFF files, of which {path.parent / name} is missing")


def describe(about: Description, xml: str, series: list[int], names: list[str]) -> tuple[str, list[int]]:
    """Takes the numbers of the chosen series and the names of all. Returns the XML and the chosen images in it."""
    images = ElementTree.fromstring(xml).findall("{*}Image")
    with_pixels = [n for n, image in enumerate(images) if image.find("{*}Pixels/{*}TiffData") is not None]
    if len(with_pixels) != len(names):
        with_pixels = [n for n in with_pixels if images[n].get("Name", "") in names]
    chosen = [with_pixels[n] for n in series]
    pixels = images[chosen[0]].findall("{*}Pixels")[0]
    spacings = {"T": (number(pixels.get("TimeIncrement")), pixels.get("TimeIncrementUnit", "s"))}
    for role in "XYZ":
        spacings[role] = number(pixels.get(f"PhysicalSize{role}")), pixels.get(f"PhysicalSize{role}Unit", "um")
    about.space(spacings)
    channels = tuple(channel.get("Name", "") for channel in pixels.iterfind("{*}Channel"))
    about.channel_names = channels if any(channels) and "S" not in about.roles else ()
    about.extras.append("the rest of the OME metadata")
    return xml, chosen


def roles_for(axes: list[Axis]) -> str | None:
    """OME's letters for these axes, or None if there are too many. Stage positions would be images of their own."""
    if any(axis.counts_positions for axis in axes):
        return None
    roles = "".join(axis.role for axis in axes)
    for spare in (role for role in "ZTC" if role not in roles):
        roles = roles[::-1].replace("Q", spare, 1)[::-1]
    return roles if "Q" not in roles and len(set(roles)) == len(roles) else None


def calibration(axes: list[Axis], roles: str) -> Iterator[tuple[Axis, dict[str, Any]]]:
    """The attributes for each spacing that OME can hold."""
    for role, axis in zip(roles, axes, strict=True):
        name = "TimeIncrement" if role == "T" else f"PhysicalSize{role}"
        if axis.spacing and role in "TZYX" and (units.seconds if role == "T" else units.metres)(axis.unit):
            yield axis, {name: abs(axis.spacing), f"{name}Unit": units.symbol(axis.unit)}


def created(
    tifffile: Any, axes: list[Axis], shape: tuple[int, ...], stored: tuple[int, ...], names: tuple[str, ...]
) -> str:
    """The XML for an image from another format. `stored` is the shape of its pages, as tifffile counts them."""
    roles, xml = roles_for(axes) or "", tifffile.OmeXml()
    metadata = {key: value for _, each in calibration(axes, roles) for key, value in each.items()}
    xml.addimage("uint8", shape, stored, axes=roles, **metadata)
    root = ElementTree.fromstring(xml.tostring())
    channels = shape[roles.index("C")] if "C" in roles else 1
    if len(names) == channels:  # tifffile would write them without escaping all that XML needs
        for channel, name in zip(root.iterfind(".//{*}Channel"), names, strict=False):
            channel.set("Name", escaped(name, NOT_IN_XML))
    return ElementTree.tostring(root, "unicode")


def rewritten(xml: str, chosen: list[int], pages: int, dtype: np.dtype[Any], about: dict[str, Any]) -> str:
    """For one file that has the `chosen` images alone, in that many pages."""
    root = ElementTree.fromstring(xml)
    space, images = root.tag[1:].partition("}")[0], root.findall("{*}Image")
    kept, each = [images[n] for n in chosen], pages // len(chosen)
    gone = {image.get("ID") for image in images} - {image.get("ID") for image in kept}
    gone |= {note.get("ID") for note in root.iterfind(f".//*[@Namespace='{_OURS}']")}
    for parent in list(root.iter()):
        parent[:] = [
            child for child in parent if child.get("ID", "") not in gone and not child.tag.endswith("}TiffData")
        ]
    root.attrib.pop("UUID", None)
    for n, image in enumerate(kept):
        pixels = image.findall("{*}Pixels")[0]
        if pixels.get("Type") != TYPES[dtype.name]:
            pixels.attrib.pop("SignificantBits", None)
        pixels.attrib |= {"Type": TYPES[dtype.name]} | ({"BigEndian": "false"} if "BigEndian" in pixels.attrib else {})
        place = Element(f"{{{space}}}TiffData", IFD=str(n * each), PlaneCount=str(each))
        pixels.insert(len(pixels.findall("{*}Channel")), place)
    if space == _WITH_MAPS:
        _annotate(root, kept, about)
    for element in root.iter():  # or each would get a prefix, which readers do not expect
        element.tag = element.tag.removeprefix(f"{{{space}}}")
    root.set("xmlns", space)
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii").decode()


def _annotate(root: Element, images: list[Element], about: dict[str, Any]) -> None:
    if (annotations := root.find("{*}StructuredAnnotations")) is None:
        root.insert(list(root).index(images[-1]) + 1, annotations := Element("StructuredAnnotations"))
    name = f"Annotation:{_OURS}"
    values = ElementTree.SubElement(
        ElementTree.SubElement(annotations, "MapAnnotation", ID=name, Namespace=_OURS), "Value"
    )
    for key, value in about.items():
        ElementTree.SubElement(values, "M", K=key).text = value if isinstance(value, str) else json.dumps(value)
    for image in images:
        ElementTree.SubElement(image, "AnnotationRef", ID=name)
