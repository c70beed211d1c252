"""`tvstokes compare`."""

import itertools
import json
import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.reading.source import open_second, open_stack
from tvstokes_mpi.model.metrics import WINDOW, Comparison
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.communicator import Communicator, ranks_of
from tvstokes_mpi.parallel.geometry import Box, chop
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.pieces import Piece, piece_shape, pieces_of
from tvstokes_mpi.workspace import Array

_BRICK_VOXELS = 1 << 21
_FAR = 4  # a factor between the data range and the values' span, which moves the PSNR by 12 dB


def compare(arguments: dict[str, Any], comm: Communicator | None) -> None:
    """Collective: print the metrics of two files."""
    first, second, as_json, dataset_b = (arguments.pop(name) for name in ("first", "second", "json", "dataset_b"))
    ranks = ranks_of(comm)
    options = Options.check(arguments)
    with ranks.aborting(), ExitStack() as files:
        with ranks.together():
            a = open_stack(Path(first), options, files)
            b = open_second(Path(first), Path(second), dataset_b, replace(options, series=None), files)
        if (a.axes.count, piece_shape(a)) != (b.axes.count, piece_shape(b)):
            raise InputError(f"the shapes differ: {a.name} has {a.axes.shape}, and {b.name} has {b.axes.shape}")
        data_range = options.data_range or a.data_range
        result, span = _measure(a, b, data_range, ranks, options)
    if ranks.rank > 0:
        return
    if span and not 1 / _FAR < span / data_range < _FAR:
        warnings.warn(
            f"these figures are for a data range of {data_range:g}, but the values of {a.name} span {span:.4g}; "
            f"for figures that compare with others, pass --data-range {span:.4g}",
            stacklevel=1,
        )
    if as_json:
        metrics: dict[str, float | None] = {}
        for name, value in ("psnr", result.psnr), ("mssim", result.mssim), ("ssim", result.ssim):
            metrics[name] = value if math.isfinite(value) else None
        print(json.dumps(metrics | {"data_range": data_range}))
    else:
        window = " x ".join([str(WINDOW)] * len(piece_shape(a)))
        print(f"PSNR   {result.psnr:.4f} dB\nMSSIM  {result.mssim:.6f} (one window)")
        print(f"SSIM   {result.ssim:.6f} ({window} windows)")
        print(f"for a data range of {data_range:g}")


@dataclass(frozen=True)
class _Brick:
    """A tile of some slices of one piece, which has these planes in the two images."""

    planes: tuple[Piece, Piece]
    depths: range
    tile: Box


def _bricks(a: Stack, b: Stack, options: Options) -> Iterator[_Brick]:
    """Yield the boxes in which two images are compared. A plane's boxes are one slice deep."""
    unit = min(max(a.unit[0], b.unit[0], 256), 1024), min(max(a.unit[1], b.unit[1], 256), 4096)
    depth = max(_BRICK_VOXELS // math.prod(map(min, unit, a.shape)), 8)
    for of_a, of_b in zip(pieces_of(a, options), pieces_of(b, options), strict=True):
        if a.is_alpha(of_a[0]):
            continue
        for depths in chop(range(len(of_a)), depth):
            for tile in Box.of(a.shape).tiles(unit):
                yield _Brick((of_a, of_b), depths, tile)


def _measure(a: Stack, b: Stack, data_range: float, ranks: Ranks, options: Options) -> tuple[Comparison, float]:
    """Return the comparison, and the span of the first image's values. The ranks take bricks in turn."""
    extremes = np.full(2, -np.inf)  # the greatest value, and the least with its sign turned
    reach = WINDOW // 2
    with ranks.together():
        result = Comparison(data_range, float(a.read(0, Box.of((1, 1)))[0, 0]))
        for brick in itertools.islice(_bricks(a, b, options), ranks.rank, None, ranks.size):
            around = brick.tile.grown((reach, reach)) & Box.of(a.shape)
            slices = slice(max(brick.depths.start - reach, 0), brick.depths.stop + reach)
            first = _read(a, brick.planes[0][slices], around)
            second = _read(b, brick.planes[1][slices], around)
            own_slices = slice(brick.depths.start - slices.start, brick.depths.stop - slices.start)
            core = own_slices, *brick.tile.within(around)
            result.add_pixels(first[core], second[core])
            extremes = np.maximum(extremes, [float(first.max()), -float(first.min())])
            if options.volume:
                result.add_windows(first, second)
            else:
                result.add_windows(first[0], second[0])
    ranks.sum(result.sums)
    return result, float(ranks.max(extremes).sum())


def _read(stack: Stack, planes: Piece, box: Box) -> Array:
    values = np.array([stack.read(plane, box) for plane in planes])
    if not np.isfinite(values).all():
        raise InputError(f"{stack.name} has NaN or infinite values, which cannot be compared")
    return values
