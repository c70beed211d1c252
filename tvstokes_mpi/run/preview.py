"""The bounded sample of the input and the result that a preview shows. `preview_figure.py` draws it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import reading, require
from tvstokes_mpi.io.image.cells import Cells
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.sampling import runs
from tvstokes_mpi.planning.pieces import piece_shape, pieces_of, weights_of
from tvstokes_mpi.workspace import Array

_OVERVIEW, _CROP = 512, 160  # pixels along a side, at most
_CELL_BYTES = 1 << 17  # that are read for the pixels in them, unless a chunk is larger


@dataclass(frozen=True)
class View:
    """The same pixels of the input and of the result, with three colour channels last or with one."""

    noisy: Array
    result: Array
    name: str = ""
    aspect: float = 1.0  # a pixel's height over its width


@dataclass(frozen=True)
class Views:
    """All that a preview shows of the pixels: an overview and a crop of a plane, or three cuts of a volume."""

    overviews: list[View]
    crop: View | None
    stride: int  # of the overviews
    planes: list[int]  # their entries in the report


def check(path: Path) -> None:
    """Refuse a preview that could not be drawn."""
    if path.suffix.lower() != ".png":
        raise InputError(f"--preview needs a name that ends in .png, not {path}")
    require("matplotlib", "--preview")


def _shown_planes(stack: Stack) -> list[int]:
    """The middle slice: in colour if it has three channels beside alpha, else its first channel."""
    axes = stack.axes
    middle = [size // 2 for size in axes.shape]
    across_slices = [axis for axis in axes.others if axis != axes.channel]
    shown = []
    for plane in range(axes.count):
        index = axes.position_of(plane)
        if all(index[axis] == middle[axis] for axis in across_slices) and not stack.is_alpha(plane):
            shown.append(plane)
    return shown if len(shown) == 3 else shown[:1]


def _crossings(ranks: Ranks, stack: Stack, planes: Sequence[int], rows: Array, columns: Array) -> Array:
    """Collective: the pixels at these rows and columns of each plane, with NaN for missing ones.

    The ranks share the cells that have any, so no chunk is decoded twice.
    """
    axes = stack.axes
    pixels = _CELL_BYTES // (math.prod(stack.depths) * stack.dtype.itemsize)
    cells = Cells(axes, axes.with_footprint(stack.depths, stack.unit), pixels)
    by_group: dict[int, list[int]] = {}
    for n, plane in enumerate(planes):
        by_group.setdefault(cells.groups.group_of(plane), []).append(n)
    wanted = itertools.product(
        by_group.values(), _by_cell(rows, cells.footprint[0]), _by_cell(columns, cells.footprint[1])
    )
    values = np.zeros((len(planes), len(rows), len(columns)))
    with ranks.together():
        for numbers, down, across in itertools.islice(wanted, ranks.rank, None, ranks.size):
            box = Box(_extent(rows[down]), _extent(columns[across]))
            place = Place([planes[n] for n in numbers], box)
            read = stack.read_place(place)
            with reading(stack.name):
                gaps = stack.gaps_in(place.planes, box, read)
            index: Any = (slice(None), *np.ix_(rows[down] - box.rows.start, columns[across] - box.columns.start))
            values[numbers, down, across] = read[index] if gaps is None else np.where(gaps[index], np.nan, read[index])
    return ranks.sum(values)


def _by_cell(positions: Array, size: int) -> list[slice]:
    """The stretches of some ascending positions that lie in one cell each."""
    _, starts = np.unique(positions // size, return_index=True)
    return [slice(start, stop) for start, stop in itertools.pairwise([*starts.tolist(), len(positions)])]


def _extent(positions: Array) -> range:
    return range(int(positions[0]), int(positions[-1]) + 1)


def _cuts(ranks: Ranks, source: Stack, result: Stack, options: Options) -> Views:
    """Collective: three cuts through the middle of the first volume."""
    planes = pieces_of(source, options)[0]
    stride = math.ceil(max(piece_shape(source)) / _OVERVIEW)
    z, y, x = weights_of(source, options)
    rows, columns = (np.arange(0, size, stride) for size in source.shape)
    middle_row, middle_column = (np.array([size // 2]) for size in source.shape)

    def cut(name: str, across: int, aspect: float, planes: Sequence[int], rows: Array, columns: Array) -> View:
        noisy, denoised = (_crossings(ranks, stack, planes, rows, columns) for stack in (source, result))
        return View(noisy.squeeze(across)[..., None], denoised.squeeze(across)[..., None], name, aspect)

    cuts = [
        cut("y-x", 0, x / y, [planes[len(planes) // 2]], rows, columns),
        cut("z-x", 1, x / z, planes[::stride], middle_row, columns),
        cut("z-y", 2, y / z, planes[::stride], rows, middle_column),
    ]
    return Views(cuts, crop=None, stride=stride, planes=[0])


def gather(ranks: Ranks, source: Stack, result: Stack, options: Options) -> Views:
    """Collective: read what the preview shows. Every n-th pixel is kept, since averaging would hide the noise."""
    if options.volume:
        return _cuts(ranks, source, result, options)
    stride = math.ceil(max(source.shape) / _OVERVIEW)
    planes = _shown_planes(source)

    def view(rows: Array, columns: Array) -> View:
        noisy, denoised = (_crossings(ranks, stack, planes, rows, columns) for stack in (source, result))
        return View(np.moveaxis(noisy, 0, -1), np.moveaxis(denoised, 0, -1))

    overview = view(*(np.arange(0, size, stride) for size in source.shape))
    crop = view(*(runs(size, _CROP, 1)[0] for size in source.shape))
    return Views([overview], crop, stride, planes)
