"""An array of any number of dimensions, seen as a stack of 2-D planes."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.workspace import Array, Shape


@dataclass
class Stored:
    """An array, read only where it is indexed, and what its file says about it."""

    array: Any
    name: str
    roles: str = ""  # a letter per axis: Y, X, C for channels, anything else for slices; empty if unknown
    chunks: tuple[int, ...] | None = None  # the pieces in which the file is best read
    alpha: tuple[int, ...] = ()  # channels that are not intensities
    rgb: bool = False  # whether the first three channels are declared red, green and blue
    resident: int = 0  # bytes held because the format cannot be read in part
    files: list[Path] = field(default_factory=list)  # every file that the values come from
    attributes: dict[str, tuple[Any, Any]] = field(default_factory=dict)  # HDF5: value and type
    tags: dict[str, Any] = field(default_factory=dict)  # TIFF: keywords for writing


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Blame the file for whatever a decoder raises. Each library has its own idea of what to raise."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise InputError(f"cannot read {name}, which may be damaged or cut off: {reason}") from error


@dataclass(frozen=True)
class Axes:
    """Which axes of an array of `shape` are the planes' rows and columns. The others count the planes."""

    shape: tuple[int, ...]
    y: int
    x: int
    channel: int | None = None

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


def planar(counts: tuple[int, ...], height: int, width: int) -> Axes:
    """The axes of planes that come last."""
    return Axes((*counts, height, width), len(counts), len(counts) + 1)


def tau_axes(axes: Axes) -> Axes:
    """Two planes of the extended grid for each plane of the image."""
    height, width = axes.plane_shape
    return planar((*axes.counts, 2), height + 1, width + 1)


def _find_axes(stored: Stored, channel_axis: int | None, stack_axis: int | None) -> Axes:
    shape = tuple(int(size) for size in stored.array.shape)
    if len(shape) < 2 or math.prod(shape) < 2:
        raise InputError(f"{stored.name} has shape {shape}; an image needs 2 dimensions and at least 2 pixels")
    for flag, axis in (("--channel-axis", channel_axis), ("--stack-axis", stack_axis)):
        if axis is not None and not -len(shape) <= axis < len(shape):
            raise InputError(f"{flag} {axis} is not an axis of {stored.name}, which has shape {shape}")
    named = [axis % len(shape) for axis in (channel_axis, stack_axis) if axis is not None]
    if len(set(named)) < len(named):
        raise InputError("--channel-axis and --stack-axis name the same axis")

    left = [axis for axis in range(len(shape)) if axis not in named]
    declared = [axis for axis in left if stored.roles[axis : axis + 1] in ("Y", "X")]
    if len(declared) == 2 and min(shape[axis] for axis in declared) > 1:
        left = declared
    if len(left) < 2:
        raise InputError(f"{stored.name} has shape {shape}, so the axes that you named leave no 2-D plane")
    if sum(shape[axis] > 1 for axis in left) > 2:
        if len(declared) != 2:
            raise InputError(
                f"{stored.name} has {len(shape)} dimensions, shape {shape}, and does not say which two are the "
                "image's; name the others with --channel-axis or --stack-axis"
            )
        left = declared
    y, x = sorted(sorted(left, key=lambda axis: (shape[axis] > 1, axis))[-2:])
    channel = named[0] if channel_axis is not None else stored.roles.rfind("C")
    return Axes(shape, y, x, None if channel in (-1, y, x) else channel)


class Stack:
    """The planes of a stored array. If that is one rank's block, `place` gives it its position."""

    def __init__(self, stored: Stored, channel_axis: int | None = None, stack_axis: int | None = None) -> None:
        self.stored, self.name = stored, stored.name
        self.dtype = np.dtype(stored.array.dtype).newbyteorder("=")
        if self.dtype.kind not in "iuf":
            kind = {"c": "complex", "b": "true-or-false", "V": "compound", "M": "date", "m": "time"}
            raise InputError(f"{self.name} holds {kind.get(self.dtype.kind, 'text')} data; an image needs real numbers")
        self.axes = _find_axes(stored, channel_axis, stack_axis)
        self.shape = self.axes.plane_shape
        # The file's word on its colours counts for nothing where the user has given their axis another role.
        colours = stored.roles.rfind("C")
        overruled = self.axes.channel != colours or stack_axis in (colours, colours - len(self.axes.shape))
        self.is_rgb = stored.rgb and not overruled and self.axes.shape[colours] >= 3
        self.held = Box.of(self.shape)
        self.unit = (stored.chunks[self.axes.y], stored.chunks[self.axes.x]) if stored.chunks else (1, 1)

    def place(self, held: Box, shape: Shape) -> None:
        """Declare the array to be the box `held` of planes of this `shape`."""
        self.held, self.shape = held, shape

    @property
    def data_range(self) -> float:
        """The default: the type's range for integers, 1 for floats."""
        return 1.0 if self.dtype.kind == "f" else float(2 ** (8 * self.dtype.itemsize) - 1)

    def is_alpha(self, plane: int) -> bool:
        return self.axes.channel is not None and self.axes.index(plane, 0, 0)[self.axes.channel] in self.stored.alpha

    def read(self, plane: int, box: Box) -> Array:
        """Part of a plane, in its stored type."""
        with reading(self.name):
            return self.read_again(plane, box)

    def read_again(self, plane: int, box: Box) -> Array:
        """`read`, for pixels that were read before. A failure now is no bad input, and so ends the job."""
        return np.asarray(self.stored.array[self.axes.index(plane, *box.within(self.held))])

    def tiles(self, plane: int, box: Box) -> Iterator[tuple[Box, Array]]:
        """A box of a plane in small tiles, decoding each chunk of the file once."""
        for piece in box.tiles(self.unit):
            values = self.read(plane, piece)
            for tile in piece.tiles() if self.stored.chunks else [piece]:
                yield tile, values[tile.within(piece)]
