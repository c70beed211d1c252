"""What a file says about its image, in terms that all formats share."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tvstokes_mpi.io.image import units
from tvstokes_mpi.io.image.markers import Markers

# Roles: Y and X of a plane, Z for depth, T for time, C for channels, S for the samples of a pixel, and Q if unknown.
_NAMES = {
    "Y": ("y", "row", "rows", "lat", "latitude", "northing"),
    "X": ("x", "column", "columns", "lon", "longitude", "easting"),
    "Z": ("z", "depth"),
    "T": ("t", "time"),
    "C": ("channel", "c", "s", "channels", "band", "rgb", "color", "colour"),
}
_COUNTING = ("slice", "frame", "frames", "angle", "theta", "rotation_angle", "level", "lev", "plev", "index")
POSITIONS = "stage position"  # the name of an axis along which lie images of different places
VALUE_ATTRIBUTES = ("units", "scale_factor", "add_offset")
_HARMLESS = {"harmless": True}  # marks a field that has no bearing on the result's pixels; see restart/job.py


@dataclass(frozen=True)
class Axis:
    """`spacing` and `origin` are in the `unit`. An origin is that of the first pixel."""

    role: str = "Q"
    name: str = ""
    spacing: float | None = None
    unit: str = ""
    origin: float = 0.0

    @property
    def label(self) -> str:
        return self.name or _NAMES.get(self.role.replace("S", "C"), ("slice",))[0]

    def spaced(self, spacing: Any, unit: str, origin: float = 0.0) -> "Axis":
        """With this spacing, if it is a sensible one."""
        if not isinstance(spacing, int | float) or not spacing or not math.isfinite(spacing):
            return self
        return replace(self, spacing=float(spacing), unit=units.named(unit), origin=float(origin))

    @property
    def metres(self) -> float | None:
        """The spacing's length."""
        size = units.metres(self.unit)
        return abs(self.spacing) * size if size and self.spacing else None

    @property
    def seconds(self) -> float | None:
        """The spacing's duration."""
        size = units.seconds(self.unit)
        return abs(self.spacing) * size if size and self.spacing else None

    @property
    def step(self) -> str:
        """The spacing, for people."""
        return f"{self.spacing:g} {units.symbol(self.unit)}"

    @property
    def counts_positions(self) -> bool:
        return self.name == POSITIONS

    @property
    def falls(self) -> bool:
        """Whether its coordinates go down, as those of a map's rows do."""
        return self.spacing is not None and self.spacing < 0


def by_roles(roles: str) -> tuple[Axis, ...]:
    return tuple(Axis(role if role in "YXZTCS" else "Q") for role in roles)


def by_names(names: list[str], shape: tuple[int, ...]) -> tuple[Axis, ...]:
    """Where no name says so, a plane's axes are the two without one, or the two whose names do not count planes."""
    roles = [next((role for role, known in _NAMES.items() if name.lower() in known), "Q") for name in names]
    if not roles.count("Y") == roles.count("X") == 1:
        roles = ["Q" if role in "YX" else role for role in roles]
        long = [n for n, size in enumerate(shape) if size > 1]
        unnamed = [n for n in long if not names[n]]
        plane = (
            unnamed if len(unnamed) == 2 else [n for n in long if roles[n] == "Q" and names[n].lower() not in _COUNTING]
        )
        if len(plane) == 2:
            roles[plane[0]], roles[plane[1]] = "YX"
    return tuple(map(Axis, roles, names))


def with_coordinates(axis: Axis, values: Any, unit: str) -> Axis:
    """With the spacing of these coordinates, if they are evenly spaced."""
    values = np.asarray(values)
    if values.ndim != 1 or values.size < 2 or values.dtype.kind not in "iuf":
        return axis
    even = np.linspace(float(values[0]), float(values[-1]), values.size)
    step = float(even[-1] - even[0]) / (values.size - 1)
    counts = step == 1 and not unit
    return axis if counts or not np.abs(values - even).max() <= 0.01 * abs(step) else axis.spaced(step, unit, even[0])


@dataclass
class Description:
    """`colour` is "RGB", "CMYK", "Lab" or "YCbCr"; "inverted" where 0 is white; or "channels" that are no colours.

    Lab's a and b have their zero in the middle of the type's range.
    """

    axes: tuple[Axis, ...] = ()  # empty if the file says nothing
    channel_names: tuple[str, ...] = ()
    markers: Markers = field(default_factory=Markers)
    values: dict[str, Any] = field(default_factory=dict)  # by the names in `VALUE_ATTRIBUTES`
    colour: str = ""
    alpha: tuple[int, ...] = ()  # channels that are not intensities
    profile: bytes = b""  # ICC
    orientation: int = 1  # as in TIFF and EXIF
    bits: int | None = None  # where they are fewer than the type's
    compressed: bool = field(default=False, metadata=_HARMLESS)
    native: Any = field(default=None, metadata=_HARMLESS)  # what only the writer of the same format understands
    extras: list[str] = field(default_factory=list, metadata=_HARMLESS)  # the names of what `native` holds
    dropped: list[str] = field(default_factory=list, metadata=_HARMLESS)  # the names of what no output holds

    @property
    def roles(self) -> str:
        return "".join(axis.role for axis in self.axes)

    def space(self, spacings: dict[str, tuple[Any, str]]) -> None:
        """Give the axes with these roles a spacing and its unit."""
        self.axes = tuple(axis.spaced(*spacings[axis.role]) if axis.role in spacings else axis for axis in self.axes)

    def features(self) -> list[str]:
        """The names of all that it says, which a writer either keeps or owns up to."""
        known = (name for names in _NAMES.values() for name in names[:2])
        plain = {"", "slice", POSITIONS, *known}
        present = {
            "axis names": any(axis.name.lower() not in plain for axis in self.axes),
            "the kinds of the axes": any(axis.role in "ZTC" for axis in self.axes),
            **{spacing_name(axis): True for axis in self.axes if axis.spacing},
            "the direction of a falling axis": any(axis.falls for axis in self.axes),
            "the origin": any(axis.origin for axis in self.axes),
            "channel names": self.channel_names,
            "the missing value": any(not math.isnan(value) for value in self.markers.values),
            "the valid range": self.markers.is_bounded,
            "the values' unit and scale": self.values,
            f"the {self.colour} colours": self.colour in ("CMYK", "Lab", "YCbCr"),
            "the polarity": self.colour == "inverted",
            "the colour profile": self.profile,
            "the orientation": self.orientation != 1,
        }
        return [name for name, there in present.items() if there] + self.extras + self.dropped

    def profile_for(self, colours: int) -> bytes:
        """The profile, if it is for that many colours."""
        return self.profile if {b"GRAY": 1, b"CMYK": 4}.get(self.profile[16:20], 3) == colours else b""


def spacing_name(axis: Axis) -> str:
    """What an axis's spacing is called among the features."""
    return {"Y": "the pixel size", "X": "the pixel size", "T": "the frame interval"}.get(axis.role, "the slice spacing")
