"""`tvstokes compare`."""

import json
import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.source import open_stack
from tvstokes_mpi.io.stack import Stack
from tvstokes_mpi.model.metrics import WINDOW, Comparison
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks, ranks_of


def compare(arguments: dict[str, Any], comm: Any) -> None:
    """Collective: print the metrics of two files."""
    first, second, as_json, dataset_b = (arguments.pop(name) for name in ("first", "second", "json", "dataset_b"))
    ranks, options = ranks_of(comm), Options.check(arguments)
    with ranks.aborting(), ExitStack() as files:
        with ranks.together():
            a = open_stack(Path(first), options, files)
            b = open_stack(Path(second), replace(options, dataset=dataset_b, series=None), files)
        if (a.axes.count, a.shape) != (b.axes.count, b.shape):
            raise InputError(f"the shapes differ: {a.name} has {a.axes.shape}, and {b.name} has {b.axes.shape}")
        result = _measure(a, b, options.data_range or a.data_range, ranks)
    if ranks.rank > 0:
        return
    metrics = {"psnr": result.psnr, "mssim": result.mssim, "ssim": result.ssim}
    if as_json:
        print(json.dumps({name: value if math.isfinite(value) else None for name, value in metrics.items()}))
    else:
        print(
            "PSNR   {psnr:.4f} dB\nMSSIM  {mssim:.6f} (one window)\nSSIM   {ssim:.6f} (7 x 7 windows)".format(**metrics)
        )


def _measure(a: Stack, b: Stack, data_range: float, ranks: Ranks) -> Comparison:
    """The ranks take tiles in turn."""
    whole = Box.of(a.shape)
    unit = min(max(a.unit[0], b.unit[0], 256), 1024), min(max(a.unit[1], b.unit[1], 256), 4096)
    jobs = ((plane, tile) for plane in range(a.axes.count) if not a.is_alpha(plane) for tile in whole.tiles(unit))
    with ranks.together():
        result = Comparison(data_range, float(a.read(0, Box.of((1, 1)))[0, 0]))
        for number, (plane, tile) in enumerate(jobs):
            if number % ranks.size == ranks.rank:
                around = tile.grown((WINDOW // 2, WINDOW // 2)) & whole
                values = [stack.read(plane, around) for stack in (a, b)]
                for stack, part in zip((a, b), values, strict=True):
                    if not np.isfinite(part).all():
                        raise InputError(f"{stack.name} has NaN or infinite values, which cannot be compared")
                result.add_pixels(*(part[tile.within(around)] for part in values)).add_windows(*values)
    ranks.sum(result.sums)
    return result
