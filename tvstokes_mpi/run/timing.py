"""The speed of a tiled run, from solving one small tile on this machine."""

import math
import warnings
from dataclasses import replace

import numpy as np

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.pieces import pieces_of, weights_of
from tvstokes_mpi.planning.tiling import Tiling
from tvstokes_mpi.run.arrays import run_arrays
from tvstokes_mpi.run.warmup import warm_up

_SIDES = {2: (1024, 2048), 3: (48, 96, 512)}  # large enough to leave the cache, as real tiles do
_TRIALS = 5  # of which the quickest counts, as other work on the machine can slow a few in a row
_REFINING = {2: 20e-9, 3: 45e-9}  # seconds for each value


def seconds_per_value(stack: Stack, options: Options, cut: Tiling, is_real: bool) -> float:
    """Of a frame. The tile is the middle of the image if that `is_real`, and else a smooth one with white noise."""
    sizes = list(map(min, cut.largest_frame, _SIDES[len(cut.shape)]))
    spans = [range((whole - size) // 2, (whole + size) // 2) for whole, size in zip(cut.shape, sizes, strict=True)]
    planes = (
        (pieces := pieces_of(stack, options))[len(pieces) // 2] if is_real else range(3 ** (options.colour == "joint"))
    )
    if is_real:
        some = planes[spans[0].start : spans[0].stop] if options.volume else planes
        values = np.array([stack.read(plane, Box(*spans[-2:])) for plane in some], np.float64)
        values[stack.description.markers.find(values)] = np.nan
    else:
        waves = sum(np.sin(each / 15) for each in np.ogrid[tuple(map(slice, sizes))])
        shape = sizes if options.volume else [len(planes), *sizes]
        values = 0.5 + 0.2 * np.tanh(3 * waves) + np.random.default_rng(0).normal(0, 0.1, shape)
    spacing = tuple(1 / weight for weight in weights_of(stack, options)) if options.volume else None
    options = replace(
        options, channel_axis=None if options.volume else 0, stack_axis=(), missing=None, nan="fill", spacing=spacing
    )
    options = replace(options, data_range=options.data_range or stack.data_range, memory=None, output_dtype=None)
    warm_up(Ranks(), options := replace(options, tile=tuple(sizes), tune=False, quiet=True))
    with warnings.catch_warnings(action="ignore"):
        seconds = min(
            run_arrays(np.nan_to_num(values) if np.isnan(values).all() else values, options, Ranks()).report["seconds"]
            for _ in range(_TRIALS)
        )
    if options.refine:
        seconds += _REFINING[len(sizes)] * values.size
    return float(seconds / math.prod(sizes))
