"""What a file says about its image, in terms that all formats share."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from tvstokes_mpi.io.image import units
from tvstokes_mpi.io.image.markers import Markers, number
from tvstokes_mpi.io.image.scaling import Scaling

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
# The version of the rules by which files are read. Version 1 knew no masks, keys, frames or axistags in HDF5.
RULES = 2
_HARMLESS = {"harmless": True}  # marks a field that has no bearing on the result's pixels; see restart/job.py


@dataclass(frozen=True)
class Axis:
    """One axis of an image. Its `spacing` and `origin` are in the `unit`. The origin is that of the first pixel."""

    role: str = "Q"
    name: str = ""
    spacing: float | None = None
    unit: str = ""
    origin: float = 0.0

    @property
    def label(self) -> str:
        """The axis's name, or else the usual one for its role."""
        if self.name:
            return self.name
        if self.role == "Q":
            return "slice"
        return _NAMES[self.role.replace("S", "C")][0]

    @property
    def has_own_name(self) -> bool:
        """Whether its name says more than a role would."""
        usual = {"", "slice", POSITIONS}
        for names in _NAMES.values():
            usual.update(names[:2])
        return self.name.lower() not in usual

    def spaced(self, spacing: object, unit: str, origin: float = 0.0) -> "Axis":
        """Return the axis with this spacing, or unchanged unless the spacing is a finite number other than 0."""
        if not isinstance(spacing, int | float) or not spacing or not math.isfinite(spacing):
            return self
        return replace(self, spacing=float(spacing), unit=units.named(unit), origin=float(origin))

    @property
    def metres(self) -> float | None:
        """The spacing's length."""
        return self._spacing_times(units.metres(self.unit))

    @property
    def seconds(self) -> float | None:
        """The spacing's duration."""
        return self._spacing_times(units.seconds(self.unit))

    def _spacing_times(self, size_of_unit: float | None) -> float | None:
        if not size_of_unit or not self.spacing:
            return None
        return abs(self.spacing) * size_of_unit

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
    """Axes from a letter for each. Any letter that is not one of our roles gives an unknown axis."""
    return tuple(map(Axis, known_roles(roles)))


def known_roles(letters: str) -> str:
    """The letters, with Q for each that is not one of our roles."""
    return re.sub("[^YXZTCS]", "Q", letters)


def by_names(names: list[str], shape: tuple[int, ...]) -> tuple[Axis, ...]:
    """Axes with these names, and the roles that those suggest."""
    roles = list(map(_role_of, names))
    if roles.count("Y") != 1 or roles.count("X") != 1:
        roles = without_plane(roles)
        plane = _likely_plane(names, roles, shape)
        if len(plane) == 2:
            roles[plane[0]] = "Y"
            roles[plane[1]] = "X"
    return tuple(map(Axis, roles, names))


def without_plane(roles: list[str]) -> list[str]:
    """The roles, with Y and X made unknown."""
    return list(re.sub("[YX]", "Q", "".join(roles)))


def with_last_axes_as_plane(axes: tuple[Axis, ...]) -> tuple[Axis, ...]:
    """Return the axes with the roles Y and X for the last two, and for no others."""
    roles = [*without_plane([axis.role for axis in axes])[:-2], "Y", "X"]
    return tuple(replace(axis, role=role) for axis, role in zip(axes, roles, strict=True))


def _role_of(name: str) -> str:
    for role, names in _NAMES.items():
        if name.lower() in names:
            return role
    return "Q"


def _likely_plane(names: list[str], roles: list[str], shape: tuple[int, ...]) -> list[int]:
    """Where no name says so, a plane's axes are the two without one, or the two whose names do not count planes."""
    long = [n for n, size in enumerate(shape) if size > 1]
    unnamed = [n for n in long if not names[n]]
    if len(unnamed) == 2:
        return unnamed
    unknown = [n for n in long if roles[n] == "Q"]
    return [n for n in unknown if names[n].lower() not in _COUNTING]


def with_coordinates(axis: Axis, coordinates: ArrayLike, unit: str) -> Axis:
    """The axis with the spacing of these coordinates, if they are evenly spaced."""
    values = np.asarray(coordinates)
    if values.ndim != 1 or values.size < 2 or values.dtype.kind not in "iuf":
        return axis
    even = np.linspace(float(values[0]), float(values[-1]), values.size)
    step = float(even[-1] - even[0]) / (values.size - 1)
    if step == 1 and not unit:  # they only count
        return axis
    if np.abs(values - even).max() <= 0.01 * abs(step):
        return axis.spaced(step, unit, even[0])
    return axis


@dataclass
class Description:
    """All that a file says about its image beside the pixels. Formats know each other only through this.

    `colour` is "RGB", "CMYK", "Lab" or "YCbCr"; "inverted" where 0 is white; or "channels" that are no colours.
    Lab's a and b have their zero in the middle of the type's range.
    """

    axes: tuple[Axis, ...] = ()  # empty if the file says nothing
    channel_names: tuple[str, ...] = ()
    markers: Markers = field(default_factory=Markers)
    values: dict[str, object] = field(default_factory=dict)  # by the names in `VALUE_ATTRIBUTES`
    colour: str = ""
    alpha: tuple[int, ...] = ()  # channels that are not intensities
    profile: bytes = b""  # ICC
    orientation: int = 1  # as in TIFF and EXIF
    bits: int | None = None  # where they are fewer than the type's
    reference_frames: tuple[int, ...] = ()  # darks and flats, by their place along the first axis
    rules: int = RULES  # a stopped job goes on under those that it began with
    scaling: Scaling | None = field(default=None, metadata=_HARMLESS)  # in an output's, whose `values` include it
    compressed: bool = field(default=False, metadata=_HARMLESS)
    native: object = field(default=None, metadata=_HARMLESS)  # what only the writer of the same format understands
    extras: list[str] = field(default_factory=list, metadata=_HARMLESS)  # the names of what `native` holds
    dropped: list[str] = field(default_factory=list, metadata=_HARMLESS)  # the names of what no output holds

    @property
    def roles(self) -> str:
        return "".join(axis.role for axis in self.axes)

    def set_spacings(self, spacings: Mapping[str, tuple[object, str]]) -> None:
        """Give the axes with these roles a spacing and its unit."""
        axes = list(self.axes)
        for n, axis in enumerate(axes):
            if axis.role in spacings:
                axes[n] = axis.spaced(*spacings[axis.role])
        self.axes = tuple(axes)

    def scaled(self, scaling: Scaling | None) -> "Description":
        """Return the description of an output with this scaling."""
        if scaling is None:
            return self
        before = number(self.values.get("scale_factor")) or 1, number(self.values.get("add_offset")) or 0
        factor, offset = scaling.after(*before)
        values = self.values | {"scale_factor": factor, "add_offset": offset}
        return replace(self, values=values, bits=None, scaling=scaling)

    def profile_for(self, colours: int) -> bytes:
        """The profile, if it is for that many colours."""
        in_profile = {b"GRAY": 1, b"CMYK": 4}.get(self.profile[16:20], 3)
        return self.profile if in_profile == colours else b""
