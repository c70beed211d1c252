"""An array of any number of dimensions, seen as a stack of 2-D planes."""

import math
import threading
from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.markers import Markers, as_stored
from tvstokes_mpi.io.image.roles import find_axes, find_volume, with_roles
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.workspace import Array, Shape


class Stack:
    """The planes of a stored array. If that is one rank's block, `place` gives it its position."""

    def __init__(self, stored: Stored, options: Options | None = None, axes: Axes | None = None) -> None:
        self.stored, self.name, options = stored, stored.name, options or Options()
        self.dtype = np.dtype(stored.array.dtype)
        if self.dtype.kind not in "iuf":
            kind = {"c": "complex", "b": "true-or-false", "V": "compound", "M": "date", "m": "time"}
            raise InputError(f"{self.name} holds {kind.get(self.dtype.kind, 'text')} data; an image needs real numbers")
        self.dtype = self.dtype.newbyteorder("=")
        self.axes = axes = axes or (find_volume if options.volume else find_axes)(
            stored, options.channel_axis, options.stack_axis
        )
        self.shape = axes.plane_shape
        self.description = about = with_roles(stored.description, axes)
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
