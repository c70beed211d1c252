"""Solving a part of an image as one tile of a run would be solved, under several options."""

import operator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from tvstokes_mpi.cli.trial.blocks import read_with_nan
from tvstokes_mpi.cli.trial.search import Search
from tvstokes_mpi.estimate.noise import patches_of
from tvstokes_mpi.estimate.settings import Estimator, stronger
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.pipeline.settings import Settings
from tvstokes_mpi.planning import tiling
from tvstokes_mpi.planning.pieces import channel_of, piece_shape, weights_of
from tvstokes_mpi.planning.tile_settings import largest_block, reach_of
from tvstokes_mpi.run.held import HeldPiece
from tvstokes_mpi.run.intake import with_data_range
from tvstokes_mpi.run.region import Cutout
from tvstokes_mpi.run.sharing import common_models, is_shared, models_from_file
from tvstokes_mpi.run.tile import TiledPiece, denoise_tile
from tvstokes_mpi.solvers.driver import finished
from tvstokes_mpi.system.threads import Threads
from tvstokes_mpi.workspace import Array, Workspace

_FACTORS = (0.7, 1, 1.4, 2)  # of the strength that is given


@dataclass(frozen=True)
class Variant:
    """The part under one choice of options, by plane, row and column."""

    options: Options
    result: Array


@dataclass(frozen=True)
class Tried:
    """Missing pixels are NaN in the `noisy` part. The `settings` are those of --best at the given strength."""

    noisy: Array
    variants: list[Variant]
    settings: Settings
    has_undeclared_nan: bool


def shared_models(stack: Stack, options: Options, search: Search, part: Cutout) -> list[Noise]:
    """Return the noise models that a run gives the part's channel, up to the sample."""
    if options.noise_from:
        return models_from_file(stack, options)[channel_of(stack, part.piece)]
    if not is_shared(options):
        return []
    samples = []
    asked = search.asked_for_noise(part.position)
    for n, position in enumerate(asked):
        if excerpt := search.excerpt(position):
            sample, _ = patches_of(HeldPiece(excerpt.image, options).sampler, options)
            samples.append(sample.part(n, len(asked)))
    return common_models(samples, options) if samples else []


def solve_variants(stack: Stack, options: Options, part: Cutout, sample: Array, shared: list[Noise]) -> Tried:
    """Solve a part at each strength, with --best and without. The `sample` stands for the part's piece."""
    options = with_data_range(options, stack)
    weights = weights_of(stack, options)
    threads = Threads(options.workers)
    small = HeldPiece(sample, options)
    chosen: list[tuple[Options, Settings]] = []
    for best in (True, False):
        plain = replace(options, best=best, refine=best, strength=1.0)
        settings = Estimator(plain, True, weights, threads).estimate(small.sampler, shared)
        for factor in _FACTORS:
            strength = float(f"{min(max(factor * options.strength, 0.01), 100):.3g}")
            chosen.append((replace(plain, strength=strength), stronger(settings, strength, options)))

    frames = [_frame(stack, part, *each) for each in chosen]
    around = replace(part, box=reduce(operator.or_, frames))
    values, floats = read_with_nan(stack, around.place)
    loaded = stack.loaded(around.place, values)
    found = _survey_of_both(small, floats, options)

    variants = []
    for (own, settings), frame in zip(chosen, frames, strict=True):
        workspace = Workspace(options.precision, threads=threads)
        piece = TiledPiece(part.piece, found, settings)
        with workspace.scope():
            readers, _ = finished(denoise_tile(loaded, piece, part.box, frame, own, weights, workspace))
            place = part.place
            variants.append(Variant(own, np.array([readers[plane](place.box) for plane in place.planes], floats.dtype)))
    stored, noisy = read_with_nan(stack, part.place)
    has_undeclared_nan = bool(np.isinf(noisy).any())
    if np.isnan(stored).any() and not stack.may_have_gaps:
        has_undeclared_nan = True
    return Tried(noisy, variants, chosen[_FACTORS.index(1)][1], has_undeclared_nan)


def _frame(stack: Stack, part: Cutout, options: Options, settings: Settings) -> Box:
    """Return the part with a tile's margins."""
    block = largest_block([settings]) if options.refine else 0
    has_transform = bool(settings.noises[0].transform)
    whole = tiling.uncut(piece_shape(stack), weights_of(stack, options), reach_of([settings]), has_transform, block)
    return whole.frame_around(part.box)


def _survey_of_both(sample: HeldPiece, frame: Array, options: Options) -> Survey:
    """Return a survey that holds for the frame, and is as near to the whole piece's as the sample allows."""
    if not np.isfinite(frame).any():
        return replace(sample.found, missing=frame.size)
    own = HeldPiece(frame, options).found
    return replace(
        sample.found, low=min(sample.found.low, own.low), high=max(sample.found.high, own.high), missing=own.missing
    )
