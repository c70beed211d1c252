"""Decoding an input once, into a plain file, where reading it in parts would decode its chunks many times."""

import math
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.digest import digest_of_region
from tvstokes_mpi.io.disk.files import Lost, OpenFiles
from tvstokes_mpi.io.disk.passes import STEP_BYTES, Findings, Passes
from tvstokes_mpi.io.disk.plain import PlainFile
from tvstokes_mpi.io.disk.room import check_room, reserve
from tvstokes_mpi.io.failures import opening, reading
from tvstokes_mpi.io.image.arrays import Reordered, WritableArray
from tvstokes_mpi.io.image.regions import Grid, Region, Sizes, cut, grown, shape_of, within
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.workspace import Array

_BAND_WIDTH = {2: 1024, 3: 256}  # pixels, by the tiles' number of axes; about as wide as those


class _Bands(WritableArray):
    """An array in upright bands, each of which lies in one run. So a tile takes a few long reads from each plane."""

    def __init__(self, files: OpenFiles, path: Path, shape: Sizes, dtype: np.dtype[np.generic], width: int) -> None:
        self.shape = shape
        self.dtype = dtype
        self.chunks = self.cell = (*[1] * (len(shape) - 1), width)
        self._grid = Grid(shape, (*shape[:-1], width))
        self._files = files
        self._path = path

    def _band(self, band: Region) -> PlainFile:
        offset = math.prod(self.shape[:-1]) * band[-1].start * self.dtype.itemsize
        return PlainFile(self._files, self._path, offset, shape_of(band), self.dtype, self.cell)

    def read(self, region: Region) -> Array:
        values = np.empty(shape_of(region), self.dtype)
        for part in cut(region, self._grid.sizes):
            band = self._grid.around(part)
            values[within(part, region)] = self._band(band).read(within(part, band))
        return values

    def write(self, region: Region, values: Array) -> None:
        for part in cut(region, self._grid.sizes):
            band = self._grid.around(part)
            self._band(band).write(within(part, band), values[within(part, region)])


def unpacked_bytes(stack: Stack) -> int:
    """The size of the image's raw pixels."""
    return math.prod(stack.axes.shape) * stack.dtype.itemsize


def make_room(stack: Stack, path: Path, passes: Passes, keep_free: int) -> bool:
    """Collective: make the file for `unpack`, unless that would leave less than `keep_free` bytes on the disk."""
    try:
        with passes.ranks.together():
            check_room(path.parent, unpacked_bytes(stack) + keep_free, "the unpacked input")
        reserve(passes.ranks, path, passes.target, unpacked_bytes(stack), surely=False)
    except InputError:
        with suppress(OSError):
            path.unlink()
        stack.stored.cautions.append(f"with no disk space to unpack {stack.name}, its chunks are decoded many times")
        return False
    return True


def unpack(stack: Stack, path: Path, passes: Passes, cleanup: ExitStack) -> None:
    """Collective: copy the input into that file, and read it from there from now on."""
    files = OpenFiles(path.parent, 1, shared=passes.ranks.size > 1)
    cleanup.callback(files.close)
    axes = stack.axes
    order = [*axes.others, axes.y, axes.x]
    shape = tuple(axes.shape[axis] for axis in order)
    copy = Reordered(_Bands(files, path, shape, stack.dtype, _BAND_WIDTH[len(axes.of_piece)]), order, axes.shape)
    per_step = STEP_BYTES // stack.dtype.itemsize
    source_steps = Grid(axes.shape, grown(axes.with_footprint(stack.depths, stack.unit), axes.shape, per_step))
    copy_steps = Grid(shape, grown([1] * len(shape), shape, per_step))

    def write(number: int) -> Findings:
        region = source_steps[number]
        with reading(stack.name):
            values = np.asarray(stack.stored.array[region], stack.dtype)
        copy.write(region, values)
        return Findings(written=digest_of_region(axes, region, values))

    def read_back(number: int) -> Findings:
        region = copy.in_image(copy_steps[number])
        return Findings(read=digest_of_region(axes, region, copy.read(region)))

    written = passes.run("unpacking", len(source_steps), write).written
    with passes.ranks.together(naming=True), opening(passes.target, "unpack the input for"):
        files.flush()
    read = passes.run("reading the unpacked input", len(copy_steps), read_back).read
    with opening(passes.target, "unpack the input for"):
        if read != written:
            raise Lost
    stack.read_from(copy, copy.chunks)
