"""OME-TIFF. An input's XML is kept, and changed only where the output differs."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.formats.base import Provenance
from tvstokes_mpi.io.formats.container import once_per_file
from tvstokes_mpi.io.formats.text import NOT_IN_XML, escaped
from tvstokes_mpi.io.image import units
from tvstokes_mpi.io.image.description import Axis, Description
from tvstokes_mpi.io.image.markers import number

TYPES = {name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")}  # by NumPy's names
TYPES |= {"float32": "float", "float64": "double"}
THE_REST = "the rest of the OME metadata"  # among the features

_OURS = "tvstokes_mpi"  # the namespace of our annotation
_WITH_MAPS = "http://www.openmicroscopy.org/Schemas/OME/2016-06"


@dataclass(frozen=True)
class Document:
    """OME-XML with just the images that make up ours."""

    xml: str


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


@dataclass(frozen=True)
class _Contents:
    """A file's XML. The lists have places among the `root`'s children."""

    root: Element
    of_series: list[int]  # the image of each
    shared: list[int]  # all that is no image


@once_per_file
def _contents(file: Any) -> _Contents:
    root = ElementTree.fromstring(file.ome_metadata)
    images = [n for n, child in enumerate(root) if child.tag.rpartition("}")[2] == "Image"]
    with_pixels = [n for n in images if root[n].find("{*}Pixels/{*}TiffData") is not None]
    if len(with_pixels) != len(file.series):
        names = {each.name for each in file.series}
        with_pixels = [n for n in with_pixels if root[n].get("Name", "") in names]
    return _Contents(root, with_pixels, sorted(set(range(len(root))) - set(images)))


def describe(about: Description, file: Any, series: list[int]) -> Document:
    """Add what the XML says of the series with these numbers to a description, and return their part of the XML."""
    contents = _contents(file)
    chosen = [contents.of_series[n] for n in series]
    pixels = contents.root[chosen[0]].findall("{*}Pixels")[0]
    spacings = {"T": (number(pixels.get("TimeIncrement")), pixels.get("TimeIncrementUnit", "s"))}
    for role in "XYZ":
        spacings[role] = number(pixels.get(f"PhysicalSize{role}")), pixels.get(f"PhysicalSize{role}Unit", "um")
    about.set_spacings(spacings)
    channels = tuple(channel.get("Name", "") for channel in pixels.iterfind("{*}Channel"))
    about.channel_names = ()
    if any(channels) and "S" not in about.roles:
        about.channel_names = channels
    about.extras.append(THE_REST)
    own = Element(contents.root.tag, contents.root.attrib)
    own.text = contents.root.text
    own.extend(contents.root[n] for n in sorted(contents.shared + chosen))
    return Document(ElementTree.tostring(own, "unicode"))


def roles_for(axes: list[Axis]) -> str | None:
    """OME's letters for these axes, or None if there are too many. Stage positions would be images of their own."""
    if any(axis.counts_positions for axis in axes):
        return None
    roles = "".join(axis.role for axis in axes)
    for spare in "ZTC":
        if "Q" in roles and spare not in roles:
            before, _, after = roles.rpartition("Q")
            roles = before + spare + after
    if "Q" in roles or len(set(roles)) < len(roles):
        return None
    return roles


def calibration(axes: list[Axis], roles: str) -> Iterator[tuple[Axis, dict[str, object]]]:
    """Yield each axis whose spacing OME can hold, with the attributes for it."""
    for role, axis in zip(roles, axes, strict=True):
        if role == "T" and axis.seconds:
            name = "TimeIncrement"
        elif role in "ZYX" and axis.metres:
            name = f"PhysicalSize{role}"
        else:
            continue
        yield axis, {name: abs(axis.spacing or 0), f"{name}Unit": units.symbol(axis.unit)}


def created(
    tifffile: ModuleType, axes: list[Axis], shape: tuple[int, ...], stored: tuple[int, ...], names: tuple[str, ...]
) -> Document:
    """The XML for an image from another format. `stored` is the shape of its pages, as tifffile counts them."""
    roles = roles_for(axes) or ""
    metadata = {}
    for _, attributes in calibration(axes, roles):
        metadata.update(attributes)
    xml = tifffile.OmeXml()
    xml.addimage("uint8", shape, stored, axes=roles, **metadata)
    root = ElementTree.fromstring(xml.tostring())
    channels = shape[roles.index("C")] if "C" in roles else 1
    if len(names) == channels:  # tifffile would write them without escaping all that XML needs
        for channel, name in zip(root.iterfind(".//{*}Channel"), names, strict=False):
            channel.set("Name", escaped(name, NOT_IN_XML))
    return Document(ElementTree.tostring(root, "unicode"))


def rewritten(document: Document, pages: int, dtype: np.dtype[Any], provenance: Provenance) -> str:
    """The XML for one file that has our images alone, in that many pages."""
    root = ElementTree.fromstring(document.xml)
    namespace = root.tag[1:].partition("}")[0]
    kept = root.findall("{*}Image")
    _remove_all_but(root, kept)
    pages_of_each = pages // len(kept)
    for n, image in enumerate(kept):
        pixels = image.findall("{*}Pixels")[0]
        _set_type(pixels, dtype)
        place = Element(f"{{{namespace}}}TiffData", IFD=str(n * pages_of_each), PlaneCount=str(pages_of_each))
        pixels.insert(len(pixels.findall("{*}Channel")), place)
    if namespace == _WITH_MAPS:
        _annotate(root, kept, provenance)
    for element in root.iter():  # or each would get a prefix, which readers do not expect
        element.tag = element.tag.removeprefix(f"{{{namespace}}}")
    root.set("xmlns", namespace)
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii").decode()


def _remove_all_but(root: Element, kept: list[Element]) -> None:
    """Remove references to other images, an earlier annotation of ours, and all that says where the pixels were."""
    gone = {image.get("ID") for image in root.iterfind(".//{*}ImageRef")}
    gone -= {image.get("ID") for image in kept}
    gone |= {note.get("ID") for note in root.iterfind(f".//*[@Namespace='{_OURS}']")}

    def stays(element: Element) -> bool:
        return element.get("ID", "") not in gone and not element.tag.endswith("}TiffData")

    for parent in list(root.iter()):
        parent[:] = list(filter(stays, parent))
    root.attrib.pop("UUID", None)


def _set_type(pixels: Element, dtype: np.dtype[Any]) -> None:
    if pixels.get("Type") != TYPES[dtype.name]:
        pixels.attrib.pop("SignificantBits", None)
    pixels.set("Type", TYPES[dtype.name])
    if "BigEndian" in pixels.attrib:
        pixels.set("BigEndian", "false")


def _annotate(root: Element, images: list[Element], provenance: Provenance) -> None:
    annotations = root.find("{*}StructuredAnnotations")
    if annotations is None:
        annotations = Element("StructuredAnnotations")
        root.insert(list(root).index(images[-1]) + 1, annotations)
    name = f"Annotation:{_OURS}"
    annotation = ElementTree.SubElement(annotations, "MapAnnotation", ID=name, Namespace=_OURS)
    values = ElementTree.SubElement(annotation, "Value")
    for key, value in provenance.items():
        ElementTree.SubElement(values, "M", K=key).text = value if isinstance(value, str) else json.dumps(value)
    for image in images:
        ElementTree.SubElement(image, "AnnotationRef", ID=name)
