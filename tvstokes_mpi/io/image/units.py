"""Units of length and time, which every format spells in its own way. Ours are the names that OME-Zarr uses."""

# Name: its size in metres or seconds, its symbol, and other spellings.
_LENGTHS = {
    "picometer": (1e-12, "pm"),
    "angstrom": (1e-10, "Å", "Å", "A", "ångström"),
    "nanometer": (1e-9, "nm"),
    "micrometer": (1e-6, "µm", "μm", "um", "micron"),
    "millimeter": (1e-3, "mm"),
    "centimeter": (1e-2, "cm"),
    "inch": (0.0254, "in", "inches"),
    "meter": (1.0, "m"),
    "kilometer": (1e3, "km"),
}
_TIMES = {
    "nanosecond": (1e-9, "ns"),
    "microsecond": (1e-6, "µs", "μs", "us"),
    "millisecond": (1e-3, "ms", "msec"),
    "second": (1.0, "s", "sec"),
    "minute": (60.0, "min"),
    "hour": (3600.0, "h", "hr"),
    "day": (86400.0, "d"),
}
_ALL = _LENGTHS | _TIMES


def named(text: str) -> str:
    """Our name for a unit. One that we do not know stays as it is, and a pixel is no unit."""
    text = text.strip()
    word = text.lower().replace("metre", "meter").removesuffix("s")
    for name, (_, *spellings) in _ALL.items():
        if text in spellings or word == name or (len(word) > 1 and word in spellings[1:]):
            return name
    return "" if word in ("pixel", "px") else text


def symbol(unit: str) -> str:
    """The usual short form of a unit."""
    return str(_ALL[unit][1]) if unit in _ALL else unit


def metres(unit: str) -> float | None:
    """A unit's size in metres, or None if it is no length."""
    return float(_LENGTHS[unit][0]) if unit in _LENGTHS else None


def seconds(unit: str) -> float | None:
    """A unit's size in seconds, or None if it is no time."""
    return float(_TIMES[unit][0]) if unit in _TIMES else None
