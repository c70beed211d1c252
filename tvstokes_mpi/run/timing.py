"""The speed of a tiled run, from solving one small tile on this machine."""

import math
import warnings
from dataclasses import replace

import numpy as np

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.pieces import pieces_of, weights_of
from tvstokes_mpi.planning.tiling import Tiling
from tvstokes_mpi.run.arrays import run_arrays
from tvstokes_mpi.run.warmup import warm_up
from tvstokes_mpi.workspace import Array

_SIDES = {2: (1024, 2048), 3: (48, 96, 512)}  # large enough to leave the cache, as real tiles do
_TRIALS = 5  # of which the quickest counts, as other work on the machine can slow a few in a row
_REFINING = {2: 20e-9, 3: 45e-9}  # seconds for each value


def seconds_per_value(stack: Stack, options: Options, cut: Tiling, is_real: bool) -> float:
    """Time one tile: the middle of the image if that `is_real`, and else a smooth one with white noise."""
    sizes = list(map(min, cut.largest_frame, _SIDES[len(cut.shape)]))
    if is_real:
        values = _middle_of(stack, options, cut, sizes)
    else:
        values = _made_up(options, sizes)
    trial = replace(options, stack_axis=(), missing=None, nan="fill", memory=None, output_dtype=None)
    trial = replace(trial, data_range=options.data_range or stack.data_range, tile=tuple(sizes), tune=False, quiet=True)
    if options.volume:
        trial = replace(trial, channel_axis=None, spacing=tuple(1 / weight for weight in weights_of(stack, options)))
    else:
        trial = replace(trial, channel_axis=0, spacing=None)
    warm_up(Ranks(), trial)
    with warnings.catch_warnings(action="ignore"):
        seconds = min(run_arrays(values, trial, Ranks()).report["seconds"] for _ in range(_TRIALS))
    if options.refine:
        seconds += _REFINING[len(sizes)] * values.size
    return float(seconds / math.prod(sizes))


def _middle_of(stack: Stack, options: Options, cut: Tiling, sizes: list[int]) -> Array:
    """A tile of these sizes from the middle piece, with NaN for its missing pixels unless all are."""
    spans = [range((whole - size) // 2, (whole + size) // 2) for whole, size in zip(cut.shape, sizes, strict=True)]
    pieces = pieces_of(stack, options)
    solved = [each for each in pieces if len(each) == len(pieces[0]) and not stack.is_alpha(each[0])]
    if solved:
        pieces = solved
    planes = pieces[len(pieces) // 2]
    if options.volume:
        planes = planes[spans[0].start : spans[0].stop]
    values = np.array([stack.read(plane, Box(*spans[-2:])) for plane in planes], np.float64)
    values[stack.description.markers.find(values)] = np.nan
    if np.isnan(values).all():
        values[:] = 0
    return values


def _made_up(options: Options, sizes: list[int]) -> Array:
    shape = sizes
    if not options.volume:
        shape = [3 if options.colour == "joint" else 1, *sizes]
    waves = sum(np.sin(each / 15) for each in np.ogrid[tuple(map(slice, sizes))])
    return np.asarray(0.5 + 0.2 * np.tanh(3 * waves) + np.random.default_rng(0).normal(0, 0.1, shape))
