"""GeoTIFF and GDAL's additions. Their tags are copied as they are, so only a little needs to be understood."""

import re
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape, unescape

from tvstokes_mpi.io.formats.text import NOT_IN_XML, escaped
from tvstokes_mpi.io.image.description import Description
from tvstokes_mpi.io.image.markers import number

_SCALE, _TIE_POINTS, _KEYS, _METADATA = 33550, 33922, 34735, 42112
TAGS = (_SCALE, _TIE_POINTS, 34264, _KEYS, 34736, 34737, 50844, _METADATA)

_MODEL, _LINEAR_UNIT = 1024, 3076
_VALUE_ROLES = {"unittype": "units", "scale": "scale_factor", "offset": "add_offset"}
_UNITS = {(1, 9001): "m", (1, 9002): "foot", (2, 9001): "degree"}  # by the model and its linear unit


def describe(about: Description, page: Any, tags: list[Any]) -> list[Any]:
    """Returns the tags to copy, less the statistics of the noisy values."""
    if any(code in page.tags for code in TAGS[:-1]):
        about.extras.append("the georeferencing")
    entries = page.tags.valueof(_KEYS, ())
    keys = dict(zip(entries[4::4], entries[7::4], strict=False))
    unit = _UNITS.get((keys.get(_MODEL, 0), keys.get(_LINEAR_UNIT, 9001)), "")
    about.space({role: (size, unit) for role, size in zip("XY", page.tags.valueof(_SCALE, ()), strict=False)})

    xml = re.sub(r'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>', "", page.tags.valueof(_METADATA, ""))
    items = {(m[2], int(m[1])): _unescaped(m[3]) for m in re.finditer(r'sample="(\d+)" role="(\w+)">([^<]*)<', xml)}
    if names := [items.get(("description", n), "") for n in range(page.samplesperpixel)]:
        about.channel_names = tuple(names) if any(names) and len(names) > 1 else ()
    for role, name in _VALUE_ROLES.items():
        values = {items.get((role, n)) for n in range(page.samplesperpixel)}
        if len(values) == 1 and (value := values.pop()):
            about.values[name] = value if name == "units" else number(value)
    about.extras += ["GDAL's metadata"] * ("<Item" in xml)
    return [tag for tag in tags if tag[0] != _METADATA] + [(_METADATA, 2, 0, xml.encode(), True)] * bool(xml)


def _unescaped(text: str) -> str:
    return unescape(unescape(text), {"&quot;": '"'})


def side_files(path: Path) -> list[str]:
    """Those that GDAL would read with this one."""
    names = (f"{path.stem}.tfw", f"{path.stem}.prj", f"{path.name}.aux.xml", f"{path.name}.msk")
    return [f"the side file {name}" for name in names if len(name) < 250 and path.with_name(name).exists()]


def value_tags(values: dict[str, Any], samples: int) -> list[Any]:
    """GDAL's tag for the unit and the scale of the values."""
    if not values:
        return []
    items = []
    for role, name in _VALUE_ROLES.items():
        if name in values:
            text = escape(escape(escaped(str(values[name]), NOT_IN_XML)))  # GDAL escapes twice
            items += [f'<Item name="{role.upper()}" sample="{n}" role="{role}">{text}</Item>' for n in range(samples)]
    return [(_METADATA, 2, 0, f"<GDALMetadata>{''.join(items)}</GDALMetadata>".encode(), True)]
