"""An array of any number of dimensions, seen as a stack of 2-D planes."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.image.arrays import Readable
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.markers import Markers, as_stored
from tvstokes_mpi.io.image.regions import Region, Sizes, cut, grown, shape_of
from tvstokes_mpi.io.image.roles import find_axes, find_volume, with_roles
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box, Place, chop
from tvstokes_mpi.system.threads import ALONE, Threads
from tvstokes_mpi.workspace import Array, Shape

_READ_BYTES = 1 << 19  # of a plane at a time, unless a chunk is larger
_PART_BYTES = 1 << 21  # likewise, of several planes
_UNIT_BY_COLUMNS = 4096, 16  # in Fortran's order, where a wide part would be a call for each pixel
_RUN_BYTES = 1 << 16  # that make a call to a parallel file system worth its while


@dataclass(frozen=True)
class _Loaded:
    """A box of some planes, which has been read already. The box is in the stored array's coordinates."""

    box: Box
    planes: dict[int, Array]


def _real_type(stored: Stored) -> np.dtype[Any]:
    """The type of the pixels, in this machine's byte order."""
    dtype = np.dtype(stored.array.dtype)
    if dtype.kind not in "iuf":
        kinds = {"c": "complex", "b": "true-or-false", "V": "compound", "M": "date", "m": "time"}
        raise InputError(f"{stored.name} holds {kinds.get(dtype.kind, 'text')} data; an image needs real numbers")
    return dtype.newbyteorder("=")


class Stack:
    """The planes of a stored array. If that is one rank's block, `place` gives it its position."""

    def __init__(self, stored: Stored, options: Options | None = None, axes: Axes | None = None) -> None:
        options = options or Options()
        self.stored = stored
        self.name = stored.name
        self.dtype = _real_type(stored)
        if axes is None:
            find = find_volume if options.volume else find_axes
            axes = find(stored, options.channel_axis, options.stack_axis)
        self.axes = axes
        self.shape = axes.plane_shape
        self.description = with_roles(stored.description, axes)
        self.is_rgb = self._has_rgb_axis(options)
        self.held = Box.of(self.shape)  # the part of each plane that the stored array is
        self._loaded: _Loaded | None = None
        self._mask = stored.mask
        if options.missing is not None:
            self._take_as_missing(options.missing)
        roles = stored.description.roles or self.description.roles
        if self._mask is not None and (roles[axes.y], roles[axes.x]) != ("Y", "X"):
            raise InputError(
                f"{self.name} has a mask, so its planes cannot be taken along other axes; --missing none ignores it"
            )

    def _has_rgb_axis(self, options: Options) -> bool:
        """The file's word on its colours counts for nothing where the user has given their axis another role."""
        shape = self.axes.shape
        colours = self.stored.description.roles.rfind("S")
        stack_axes = [axis % len(shape) for axis in options.stack_axis]
        if self.axes.channel != colours or colours in stack_axes:
            return False
        return self.description.colour == "RGB" and shape[colours] >= 3

    def _take_as_missing(self, given: tuple[float, ...]) -> None:
        """Add the values of `--missing` to the file's markers. An empty tuple turns the file's markers and mask off."""
        about = self.description
        if not given:
            about.markers = Markers()
            self._mask = None
        for value in given:
            values = as_stored(self.dtype, [value])
            if not values:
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

    def loaded(self, place: Place, values: Array) -> "Stack":
        """The same planes, for reading only within a place whose `values` are in memory."""
        seen = copy(self)
        seen._loaded = _Loaded(place.box.relative_to(self.held), dict(zip(place.planes, values, strict=True)))
        return seen

    def read_from(self, array: Readable, chunks: Sizes | None = None) -> None:
        """Read from a plain copy of the stored array from now on."""
        self.stored.array = array
        self.stored.chunks = chunks
        self.stored.is_encoded = False
        self.stored.order = None
        self.stored.keep_open = None

    def wrap_arrays(self, wrap: Callable[[Readable], Readable]) -> None:
        """From now on, read the pixels and any mask through the arrays that `wrap` makes of them."""
        self.stored.array = wrap(self.stored.array)
        if self._mask is not None:
            self._mask = wrap(self._mask)

    @property
    def unit(self) -> tuple[int, int]:
        """The rows and columns that are best read together: those of one chunk."""
        chunks = self.stored.chunks
        if self._loaded:
            return 1, 1
        if self.stored.order == "F":
            rows, columns = _UNIT_BY_COLUMNS
            return max(rows // math.prod(self.depths), 1), columns
        if not chunks:
            return 1, 1
        return chunks[self.axes.y], chunks[self.axes.x]

    @property
    def depths(self) -> Sizes:
        """How many planes are best read together along each axis: those of one chunk, or those that interleave."""
        axes, stored = self.axes, self.stored
        ones = [1] * len(axes.shape)
        run = _RUN_BYTES // self.dtype.itemsize
        if stored.order == "C":
            return axes.depths_of([*ones[: axes.y], *grown(ones, axes.shape, run)[axes.y :]])
        if stored.order == "F":
            return axes.depths_of([*grown(ones, axes.shape[::-1], run)[::-1][: axes.x], *ones[axes.x :]])
        return axes.depths_of(stored.chunks or ones)

    @property
    def data_range(self) -> float:
        """The default: the type's range for integers, 1 for floats."""
        return 1.0 if self.dtype.kind == "f" else float(2 ** (8 * self.dtype.itemsize) - 1)

    def is_alpha(self, plane: int) -> bool:
        if self.axes.channel is None:
            return False
        return self.axes.position_of(plane)[self.axes.channel] in self.description.alpha

    @property
    def may_have_gaps(self) -> bool:
        return self.has_gaps_by_place or bool(self.description.markers)

    @property
    def has_gaps_by_place(self) -> bool:
        """Whether some pixels are left out whatever they hold: those under a mask, and darks and flats."""
        return self._mask is not None or bool(self.description.reference_frames)

    def read(self, plane: int, box: Box) -> Array:
        """Part of a plane, in its stored type."""
        with reading(self.name):
            return self._read(plane, box)

    def _read(self, plane: int, box: Box) -> Array:
        if self._loaded:
            return self._loaded.planes[plane][box.relative_to(self.held).within(self._loaded.box)]
        return np.asarray(self.stored.array[self.axes.index(plane, *box.within(self.held))])

    def read_place(self, place: Place, threads: Threads = ALONE, out: Array | None = None) -> Array:
        """The same box of several planes, by plane, row and column. Each chunk of the file is decoded once."""
        axes = self.axes
        box = place.box.relative_to(self.held)
        region = axes.region_of(Place(place.planes, box))
        parts = list(cut(region, self._part_sizes(region)))
        if out is None and len(parts) == 1 and list(place.planes) == axes.planes_in(region):
            return self._read_region(region)
        values = np.empty((len(place.planes), *box.shape), self.dtype) if out is None else out
        numbers = {plane: n for n, plane in enumerate(place.planes)}

        def read(part: Region) -> None:
            found = axes.place_of(part)
            wanted = [n for n, plane in enumerate(found.planes) if plane in numbers]
            if not wanted:
                return
            planes = self._read_region(part)
            if len(wanted) < len(planes):
                planes = planes[wanted]
            rows, columns = found.box.within(box)
            values[[numbers[found.planes[n]] for n in wanted], rows, columns] = planes

        threads.map(read, parts)
        return values

    def _read_region(self, region: Region) -> Array:
        with reading(self.name):
            return self.axes.as_planes(np.asarray(self.stored.array[region], self.dtype))

    def _part_sizes(self, region: Region) -> Sizes:
        depths = self.depths
        sizes = shape_of(region)
        pixels = _PART_BYTES // (math.prod(depths) * self.dtype.itemsize)
        return self.axes.with_footprint(depths, self._footprint(sizes[self.axes.x], pixels))

    def _footprint(self, columns: int, pixels: int) -> tuple[int, int]:
        """Where to cut a box of so many `columns` into whole chunks of about so many `pixels`. Rows are cut last."""
        tall, wide = self.unit
        if columns * tall > pixels:
            return tall, max(pixels // (tall * wide), 1) * wide
        return pixels // (max(columns, 1) * tall) * tall, self.axes.shape[self.axes.x]

    def gaps_in(self, planes: Sequence[int], box: Box, values: Array) -> Array | None:
        """Return which `values` of these planes are declared missing, or None if none is. Darks and flats count."""
        if not self.may_have_gaps:
            return None
        gaps = self.description.markers.find(values)
        if self._mask is not None:
            is_hidden = self._mask[box.within(self.held)] == 0
            gaps |= is_hidden
        if self.description.reference_frames:
            gaps |= self._in_reference_frames(planes, box)
        if self.description.alpha:
            gaps[[self.is_alpha(plane) for plane in planes]] = False
        return gaps if gaps.any() else None

    def _in_reference_frames(self, planes: Sequence[int], box: Box) -> Array:
        """Return which pixels lie in darks or flats. Those are rows, if the planes are sinograms."""
        frames = self.description.reference_frames
        if self.axes.y == 0:
            return np.isin(box.relative_to(self.held).rows, frames)[:, None]
        return np.isin([self.axes.position_of(plane)[0] for plane in planes], frames)[:, None, None]

    def _with_gaps(self, plane: int, box: Box) -> tuple[Array, Array | None]:
        values = self._read(plane, box)
        gaps = self.gaps_in([plane], box, values[None])
        return values, None if gaps is None else gaps[0]

    def parts(self, box: Box) -> Iterator[Box]:
        """A box in the parts that are best read at once. They cut no chunk."""
        if not (self.stored.chunks or self.stored.order) or self._loaded:
            yield from box.tiles()
            return
        stored = box.relative_to(self.held)
        height, width = self._footprint(len(box.columns), _READ_BYTES // self.dtype.itemsize)
        corner = Box.of((0, 0)).relative_to(self.held)
        for rows in chop(stored.rows, height):
            for columns in chop(stored.columns, width):
                yield Box(rows, columns).relative_to(corner)

    def tiles(self, plane: int, box: Box) -> Iterator[tuple[Box, Array, Array | None]]:
        """A box of a plane in small tiles, each with its values and gaps, decoding each chunk of the file once."""
        for part in self.parts(box):
            with reading(self.name):
                values, gaps = self._with_gaps(plane, part)
            for tile in part.tiles():
                yield tile, values[tile.within(part)], None if gaps is None else gaps[tile.within(part)]

    def rereader(self, plane: int, block: Box) -> Callable[[Box], tuple[Array, Array | None]]:
        """Values and gaps of boxes in a block that was read before. A failure now is no bad input, and ends the job.

        It keeps a row of the file's chunks, so that boxes from top to bottom decode each about once. The ranks in
        a row of the process grid each want a band of the block, side by side. So it keeps a row for each of those.
        """
        most = math.ceil(self.shape[1] / len(block.columns))
        rows: dict[Box, tuple[Array, Array | None]] = {}
        lock = threading.Lock()

        def row_with(box: Box) -> Box:
            for row in list(rows):
                if box & row == box:
                    return row
            for row in list(rows):
                is_passed = row.rows.start <= box.rows.start <= row.rows.stop
                if is_passed:
                    del rows[row]
            if len(rows) >= most:
                del rows[next(iter(rows))]
            stop = math.ceil(box.rows.stop / self.unit[0]) * self.unit[0]
            row = Box(range(box.rows.start, stop), block.columns) & block
            rows[row] = self._with_gaps(plane, row)
            return row

        def read(box: Box) -> tuple[Array, Array | None]:
            if self.unit[0] == 1:
                return self._with_gaps(plane, box)
            with lock:
                row = row_with(box)
                values, gaps = rows[row]
                return values[box.within(row)], None if gaps is None else gaps[box.within(row)]

        return read
