"""An array of any number of dimensions, seen as a stack of 2-D planes."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.description import Axis, Description
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.markers import Markers, as_stored
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.workspace import Array, Shape


@dataclass
class Stored:
    """An array, read only where it is indexed, and what its file says about it."""

    array: Any
    name: str
    description: Description = field(default_factory=Description)
    chunks: tuple[int, ...] | None = None  # the pieces in which the file is best read
    resident: int = 0  # bytes held because the format cannot be read in part
    mask: Any = None  # an array over Y and X, which is 0 where all planes' pixels are missing
    files: list[Path] = field(default_factory=list)  # every file, or whole folder, that the values come from
    is_encoded: bool = False  # whether a chunk is decoded whole to read any part of it
    cautions: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Axes:
    """Which axes of an array of `shape` are the planes' rows and columns. The others count the planes."""

    shape: tuple[int, ...]
    y: int
    x: int
    channel: int | None = None
    z: int | None = None  # along which planes are solved together, as a volume

    @property
    def others(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis not in (self.y, self.x)]

    @property
    def plane_shape(self) -> Shape:
        return self.shape[self.y], self.shape[self.x]

    @property
    def counts(self) -> tuple[int, ...]:
        """The lengths of the other axes, without those of length one."""
        return tuple(self.shape[axis] for axis in self.others if self.shape[axis] > 1)

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    @property
    def is_planar(self) -> bool:
        """Whether each plane is contiguous in C order."""
        return all(axis < self.y or self.shape[axis] == 1 for axis in self.others)

    def index(self, plane: int, y: Any, x: Any) -> tuple[Any, ...]:
        """The array's index for part of a plane."""
        index = {self.y: y, self.x: x}
        for axis in reversed(self.others):
            plane, index[axis] = divmod(plane, self.shape[axis])
        return tuple(index[axis] for axis in range(len(self.shape)))

    def plane_at(self, place: Sequence[int]) -> int:
        """The number of the plane at this place along the other axes."""
        plane = 0
        for axis, position in zip(self.others, place, strict=True):
            plane = plane * self.shape[axis] + position
        return plane


def planar(counts: tuple[int, ...], height: int, width: int) -> Axes:
    """The axes of planes that come last."""
    return Axes((*counts, height, width), len(counts), len(counts) + 1)


def tau_axes(axes: Axes) -> Axes:
    """Two planes of the extended grid for each plane of the image."""
    height, width = axes.plane_shape
    return planar((*axes.counts, 2), height + 1, width + 1)


def _find_axes(stored: Stored, channel_axis: int | None, stack_axes: tuple[int, ...]) -> Axes:
    shape, roles = tuple(int(size) for size in stored.array.shape), stored.description.roles
    if len(shape) < 2 or math.prod(shape) < 2:
        raise InputError(f"{stored.name} has shape {shape}; an image needs 2 dimensions and at least 2 pixels")
    given = [("--channel-axis", channel_axis)] * (channel_axis is not None) + [("--stack-axis", n) for n in stack_axes]
    named: list[int] = []
    for flag, axis in given:
        if axis is None or not -len(shape) <= axis < len(shape):
            raise InputError(f"{flag} {axis} is not an axis of {stored.name}, which has shape {shape}")
        if axis % len(shape) in named:
            raise InputError(f"{given[named.index(axis % len(shape))][0]} and {flag} name the same axis")
        named.append(axis % len(shape))

    left = [axis for axis in range(len(shape)) if axis not in named]
    declared = [axis for axis in left if roles[axis : axis + 1] in ("Y", "X")]
    has_channels = any(roles[axis : axis + 1] in ("S", "C") and shape[axis] > 1 for axis in left)
    if len(declared) == 2 and (has_channels or min(shape[axis] for axis in declared) > 1):
        left = declared
    if len(left) < 2:
        raise InputError(f"{stored.name} has shape {shape}, so the axes that you named leave no 2-D plane")
    if sum(shape[axis] > 1 for axis in left) > 2:
        if len(declared) != 2:
            raise InputError(
                f"{stored.name} has {len(shape)} dimensions, shape {shape}, and does not say which two are the "
                "image's; name the others with --channel-axis or --stack-axis, which may be given several times"
            )
        left = declared
    y, x = sorted(sorted(left, key=lambda axis: (shape[axis] > 1, axis))[-2:])
    channel = named[0] if channel_axis is not None else roles.rfind("S" if "S" in roles else "C")
    return Axes(shape, y, x, None if channel in (-1, y, x) else channel)


def _find_volume(stored: Stored, channel_axis: int | None, stack_axes: tuple[int, ...]) -> Axes:
    """Its depth is the one axis left, or the file's Z, or else the last that the user has named as one of slices."""
    shape, roles = tuple(stored.array.shape), stored.description.roles.ljust(len(stored.array.shape), "Q")
    named = [axis % len(shape) for axis in (*stack_axes, channel_axis) if axis is not None and shape]
    free = [n for n, size in enumerate(shape) if size > 1 and n not in named and roles[n] not in "CST"]
    spatial = [n for n in free if roles[n] in "ZYX"]
    free = spatial if len(spatial) == 3 else free
    if len(free) == 3:
        z = next((n for n in free if roles[n] not in "YX"), free[0])
        return replace(_find_axes(stored, channel_axis, (*stack_axes, z)), z=z)
    if len(free) > 3:
        raise InputError(
            f"{stored.name} has shape {shape}; name all but a volume's three axes with --channel-axis or --stack-axis"
        )
    axes = _find_axes(stored, channel_axis, stack_axes)
    if not (slices := [axis % len(shape) for axis in stack_axes if shape[axis] > 1]):
        hint = "; channels and time points do not count unless --stack-axis names them" * (axes.count > 1)
        raise InputError(f"--volume needs three spatial axes, and {stored.name} has shape {shape}{hint}")
    return replace(axes, z=slices[-1])


def _settled(about: Description, axes: Axes) -> Description:
    """With a role for every axis. The user's choice of planes renames the axes only where the file says little."""
    given, plane = about.axes or (Axis(),) * len(axes.shape), {axes.y: "Y", axes.x: "X"}
    roles = [axis.role for axis in given]
    if "Y" not in roles or (set(roles) <= set("QYX") and {roles[axes.y], roles[axes.x]} != set("YX")):
        roles = [plane.get(n, role if role not in "YX" else "Q") for n, role in enumerate(roles)]
    if axes.channel is not None and roles[axes.channel] == "Q":
        roles[axes.channel] = "C"
    if axes.z is not None and roles[axes.z] == "Q" and "Z" not in roles:
        roles[axes.z] = "Z"
    return replace(about, axes=tuple(replace(axis, role=role) for axis, role in zip(given, roles, strict=True)))


class Stack:
    """The planes of a stored array. If that is one rank's block, `place` gives it its position."""

    def __init__(self, stored: Stored, options: Options | None = None, axes: Axes | None = None) -> None:
        self.stored, self.name, options = stored, stored.name, options or Options()
        self.dtype = np.dtype(stored.array.dtype)
        if self.dtype.kind not in "iuf":
            kind = {"c": "complex", "b": "true-or-false", "V": "compound", "M": "date", "m": "time"}
            raise InputError(f"{self.name} holds {kind.get(self.dtype.kind, 'text')} data; an image needs real numbers")
        self.dtype = self.dtype.newbyteorder("=")
        self.axes = axes = axes or (_find_volume if options.volume else _find_axes)(
            stored, options.channel_axis, options.stack_axis
        )
        self.shape = axes.plane_shape
        self.description = about = _settled(stored.description, axes)
        if stored.mask is not None and about.roles[axes.y] + about.roles[axes.x] != "YX":
            raise InputError(f"{self.name} has a mask, so its planes cannot be taken along other axes")
        # The file's word on its colours counts for nothing where the user has given their axis another role.
        colours = stored.description.roles.rfind("S")
        overruled = axes.channel != colours or colours in (axis % len(axes.shape) for axis in options.stack_axis)
        self.is_rgb = about.colour == "RGB" and not overruled and axes.shape[colours] >= 3
        self.held, self._lock = Box.of(self.shape), threading.RLock()  # the formats' readers are for one thread
        self.unit = (stored.chunks[axes.y], stored.chunks[axes.x]) if stored.chunks else (1, 1)
        self._is_masked = stored.mask is not None and options.missing != ()
        if options.missing == ():
            about.markers = Markers()
        for value in options.missing or ():
            if not (values := as_stored(self.dtype, [value])):
                raise InputError(f"--missing {value} cannot occur in {self.name}, which holds {self.dtype}")
            about.markers = about.markers.added(values)

    def place(self, held: Box, shape: Shape) -> None:
        """Declare the array to be the box `held` of planes of this `shape`."""
        self.held, self.shape = held, shape

    def window(self, box: Box) -> "Stack":
        """The same planes, of which only this box shows."""
        seen = copy(self)
        seen.place(self.held.relative_to(box), box.shape)
        return seen

    def read_from(self, array: Any) -> None:
        """From now on, from a plain copy of the stored array."""
        self.stored.array, self.stored.chunks, self.stored.is_encoded, self.unit = array, None, False, (1, 1)

    @property
    def data_range(self) -> float:
        """The default: the type's range for integers, 1 for floats."""
        return 1.0 if self.dtype.kind == "f" else float(2 ** (8 * self.dtype.itemsize) - 1)

    def is_alpha(self, plane: int) -> bool:
        return (
            self.axes.channel is not None and self.axes.index(plane, 0, 0)[self.axes.channel] in self.description.alpha
        )

    @property
    def may_have_gaps(self) -> bool:
        return self._is_masked or bool(self.description.markers)

    def read(self, plane: int, box: Box) -> Array:
        """Part of a plane, in its stored type."""
        with reading(self.name):
            return self._read(plane, box)

    def _read(self, plane: int, box: Box) -> Array:
        with self._lock:
            return np.asarray(self.stored.array[self.axes.index(plane, *box.within(self.held))])

    def _with_gaps(self, plane: int, box: Box) -> tuple[Array, Array | None]:
        """The values, and which of them a marker or the mask declares missing; None if it is none of them."""
        values = self._read(plane, box)
        if not self.may_have_gaps or self.is_alpha(plane):
            return values, None
        gaps = self.description.markers.find(values)
        if self._is_masked:
            with self._lock:
                gaps |= self.stored.mask[box.within(self.held)] == 0
        return values, gaps if gaps.any() else None

    def tiles(self, plane: int, box: Box) -> Iterator[tuple[Box, Array, Array | None]]:
        """A box of a plane in small tiles, each with its values and gaps, decoding each chunk of the file once."""
        corner = Box.of((0, 0)).relative_to(self.held)
        for piece in (each.relative_to(corner) for each in box.relative_to(self.held).tiles(self.unit)):
            with reading(self.name):
                values, gaps = self._with_gaps(plane, piece)
            for tile in piece.tiles() if self.stored.chunks else [piece]:
                yield tile, values[tile.within(piece)], None if gaps is None else gaps[tile.within(piece)]

    def rereader(self, plane: int, block: Box) -> Callable[[Box], tuple[Array, Array | None]]:
        """Values and gaps of boxes in a block that was read before. A failure now is no bad input, and ends the job.

        It keeps a row of the file's chunks, so that boxes from top to bottom decode each about once.
        """
        band, values, gaps = Box.of((0, 0)), np.zeros(0), None

        def read(box: Box) -> tuple[Array, Array | None]:
            nonlocal band, values, gaps
            if self.unit[0] == 1:
                return self._with_gaps(plane, box)
            with self._lock:
                if box & band != box:
                    stop = math.ceil(box.rows.stop / self.unit[0]) * self.unit[0]
                    band = Box(range(box.rows.start, stop), block.columns) & block
                    values, gaps = self._with_gaps(plane, band)
                return values[box.within(band)], None if gaps is None else gaps[box.within(band)]

        return read
