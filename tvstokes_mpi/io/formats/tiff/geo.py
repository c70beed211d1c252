"""GeoTIFF and GDAL's additions. Their tags are copied as they are, so only a little needs to be understood."""

import re
from typing import Any
from xml.sax.saxutils import escape, unescape

from tvstokes_mpi.io.formats.text import NOT_IN_XML, escaped
from tvstokes_mpi.io.formats.tiff.tags import GDAL_METADATA, GEO_KEYS, GEOREFERENCING, TEXT, Tag
from tvstokes_mpi.io.image.description import Description
from tvstokes_mpi.io.image.markers import number

_SCALE = 33550
_MODEL, _LINEAR_UNIT = 1024, 3076
_VALUE_ROLES = {"unittype": "units", "scale": "scale_factor", "offset": "add_offset"}
_UNITS = {(1, 9001): "m", (1, 9002): "foot", (2, 9001): "degree"}  # by the model and its linear unit


def describe(about: Description, page: Any, tags: list[Tag]) -> list[Tag]:
    """Add what GDAL's tags say to a description. Returns the tags to copy, less the statistics of the noisy values."""
    if any(code in page.tags for code in GEOREFERENCING):
        about.extras.append("the georeferencing")
    entries = page.tags.valueof(GEO_KEYS, ())
    keys = dict(zip(entries[4::4], entries[7::4], strict=False))
    unit = _UNITS.get((keys.get(_MODEL, 0), keys.get(_LINEAR_UNIT, 9001)), "")
    about.set_spacings({role: (size, unit) for role, size in zip("XY", page.tags.valueof(_SCALE, ()), strict=False)})

    xml = re.sub(r'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>', "", page.tags.valueof(GDAL_METADATA, ""))
    items = {(m[2], int(m[1])): _unescaped(m[3]) for m in re.finditer(r'sample="(\d+)" role="(\w+)">([^<]*)<', xml)}
    names = tuple(items.get(("description", n), "") for n in range(page.samplesperpixel))
    about.channel_names = ()
    if len(names) > 1 and any(names):
        about.channel_names = names
    for role, name in _VALUE_ROLES.items():
        values = {items.get((role, n)) for n in range(page.samplesperpixel)}
        if len(values) == 1 and (value := values.pop()):
            about.values[name] = value if name == "units" else number(value)
    if "<Item" in xml:
        about.extras.append("GDAL's metadata")
    tags = [tag for tag in tags if tag.code != GDAL_METADATA]
    if xml:
        tags.append(Tag(GDAL_METADATA, TEXT, 0, xml.encode()))
    return tags


def _unescaped(text: str) -> str:
    return unescape(unescape(text), {"&quot;": '"'})


def value_tags(values: dict[str, object], samples: int, others: bytes = b"") -> list[Tag]:
    """Return GDAL's tag for the unit and the scale of the values, after any `others` of its items."""
    if not values:
        return []
    items = []
    for role, name in _VALUE_ROLES.items():
        if name in values:
            text = escape(escape(escaped(str(values[name]), NOT_IN_XML)))  # GDAL escapes twice
            items += [f'<Item name="{role.upper()}" sample="{n}" role="{role}">{text}</Item>' for n in range(samples)]
    return [Tag(GDAL_METADATA, TEXT, 0, b"<GDALMetadata>%b%b</GDALMetadata>" % (others, "".join(items).encode()))]


def with_new_scale(tags: list[Tag], values: dict[str, object], samples: int) -> list[Tag]:
    """Return an input's tags with this unit and scale, and all else that GDAL's tag held."""
    others = b""
    for tag in tags:
        if tag.code == GDAL_METADATA and isinstance(tag.value, bytes):
            items = re.findall(rb"<Item .*?</Item>", tag.value, re.DOTALL)
            others = b"".join(item for item in items if not re.search(rb'role="(unittype|scale|offset)"', item))
    return [tag for tag in tags if tag.code != GDAL_METADATA] + value_tags(values, samples, others)
