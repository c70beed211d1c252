"""`tvstokes compare`."""

import itertools
import json
import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.reading.source import open_stack
from tvstokes_mpi.model.metrics import WINDOW, Comparison
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.communicator import Communicator, ranks_of
from tvstokes_mpi.parallel.geometry import Box, chop
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.pieces import piece_shape, pieces_of

_BRICK_VOXELS = 1 << 21


def compare(arguments: dict[str, Any], comm: Communicator | None) -> None:
    """Collective: print the metrics of two files."""
    first, second, as_json, dataset_b = (arguments.pop(name) for name in ("first", "second", "json", "dataset_b"))
    ranks, options = ranks_of(comm), Options.check(arguments)
    with ranks.aborting(), ExitStack() as files:
        with ranks.together():
            a = open_stack(Path(first), options, files)
            b = open_stack(Path(second), replace(options, dataset=dataset_b, series=None), files)
        if (a.axes.count, piece_shape(a)) != (b.axes.count, piece_shape(b)):
            raise InputError(f"the shapes differ: {a.name} has {a.axes.shape}, and {b.name} has {b.axes.shape}")
        result = _measure(a, b, options.data_range or a.data_range, ranks, options)
    if ranks.rank > 0:
        return
    metrics = {"psnr": result.psnr, "mssim": result.mssim, "ssim": result.ssim}
    if as_json:
        print(json.dumps({name: value if math.isfinite(value) else None for name, value in metrics.items()}))
    else:
        window = " x ".join([str(WINDOW)] * len(piece_shape(a)))
        print(f"PSNR   {result.psnr:.4f} dB\nMSSIM  {result.mssim:.6f} (one window)")
        print(f"SSIM   {result.ssim:.6f} ({window} windows)")


def _measure(a: Stack, b: Stack, data_range: float, ranks: Ranks, options: Options) -> Comparison:
    """The ranks take tiles in turn, or bricks of a volume."""
    whole, reach = Box.of(a.shape), WINDOW // 2
    unit = min(max(a.unit[0], b.unit[0], 256), 1024), min(max(a.unit[1], b.unit[1], 256), 4096)
    pieces = zip(pieces_of(a, options), pieces_of(b, options), strict=True)
    jobs = (
        (planes, depths, tile)
        for planes in pieces
        if not a.is_alpha(planes[0][0])
        for depths in chop(range(len(planes[0])), max(_BRICK_VOXELS // math.prod(map(min, unit, a.shape)), 8))
        for tile in whole.tiles(unit)
    )
    with ranks.together():
        result = Comparison(data_range, float(a.read(0, Box.of((1, 1)))[0, 0]))
        for planes, depths, tile in itertools.islice(jobs, ranks.rank, None, ranks.size):
            around, first = tile.grown((reach, reach)) & whole, max(depths.start - reach, 0)
            values = [
                np.array([stack.read(n, around) for n in own[first : depths.stop + reach]])
                for stack, own in zip((a, b), planes, strict=True)
            ]
            for stack, part in zip((a, b), values, strict=True):
                if not np.isfinite(part).all():
                    raise InputError(f"{stack.name} has NaN or infinite values, which cannot be compared")
            result.add_pixels(
                *(part[depths.start - first : depths.stop - first, *tile.within(around)] for part in values)
            )
            result.add_windows(*(part if options.volume else part[0] for part in values))
    ranks.sum(result.sums)
    return result
