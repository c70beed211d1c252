"""Calibrating from two exposures of one scene."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tvstokes_mpi.calibration import exposures
from tvstokes_mpi.calibration.excerpts import VALUES, read_excerpt, some_pieces
from tvstokes_mpi.calibration.exposures import Exposures
from tvstokes_mpi.calibration.scoring import Score, Scorer, best_strength, score_of
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.estimate.settings import Estimator
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.noise import pure
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.spikes import are_many
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.planning.pieces import Piece, piece_shape, weights_of
from tvstokes_mpi.run.intake import with_data_range
from tvstokes_mpi.system.threads import Threads
from tvstokes_mpi.workspace import Array


@dataclass(frozen=True)
class PairFindings:
    """What two exposures show of one channel."""

    models: list[Noise]  # for each component, with the strength
    share: float  # the first exposure's, of the variance of the difference
    score: Score
    blind: Score
    tried: dict[float, Score]  # by strength
    pictures: list[Array]  # a mosaic of the first exposure, its result, the blind result, and the second exposure


def check_shapes(first: Stack, second: Stack) -> None:
    """Refuse two images that cannot be compared pixel by pixel."""
    if (first.axes.counts, piece_shape(first)) != (second.axes.counts, piece_shape(second)):
        raise InputError(
            f"the shapes differ: {first.name} has {first.axes.shape}, and {second.name} has {second.axes.shape}"
        )


def calibrate_channel(
    first: Stack, second: Stack, pieces: list[Piece], options: Options, for_mean: bool
) -> PairFindings:
    """Measure the noise in a channel's pieces, and choose the strength. `for_mean` asks for the model of their mean."""
    pair, has_many_spikes = _read(first, second, pieces, options)
    pair = exposures.checked(pair)
    share = exposures.share_of_first(pair)
    cubes = pair.cubes()
    models = pure.of_difference(*cubes, share, has_many_spikes)

    estimator = Estimator(with_data_range(options, first), True, weights_of(first, options), Threads(options.workers))
    scorer = Scorer(pair.firsts, pair.seconds, share, estimator)
    settings = scorer.settings_for(models)
    tried = {}

    def error_at(strength: float) -> float:
        tried[strength] = score_of(scorer.sums(scorer.results(settings, strength)))
        return tried[strength].after

    strength = best_strength(error_at)
    results = scorer.results(settings, strength)
    blind_results = scorer.results(scorer.blind_settings())
    sums, blind_sums = scorer.sums(results), scorer.sums(blind_results)
    if share == 0.5:  # by chance one exposure is a little noisier than the other, and that cancels out
        reverse = Scorer(pair.seconds, pair.firsts, share, estimator)
        correction = (reverse.sums(reverse.results(settings, strength)) - sums) / 2
        sums, blind_sums = sums + correction, blind_sums + correction

    if for_mean:
        models = pure.of_difference(*cubes, 1 / 4, has_many_spikes)
    middle = len(results) // 2
    return PairFindings(
        models=[replace(model, strength=strength) for model in models],
        share=share,
        score=score_of(sums),
        blind=score_of(blind_sums),
        tried=dict(sorted(tried.items())),
        pictures=[pair.firsts[middle].values, results[middle], blind_results[middle], pair.seconds[middle].values],
    )


def _read(first: Stack, second: Stack, pieces: list[Piece], options: Options) -> tuple[Exposures, bool]:
    """Return the samples of both images, and whether the first has many spikes. Blank pieces are left out."""
    pieces = some_pieces(pieces, first)
    firsts, seconds, spikes = [], [], []
    for piece in pieces:
        place = Place(piece, Box.of(first.shape))
        own, other = (read_excerpt(stack, place, options, VALUES // len(pieces)) for stack in (first, second))
        if np.isfinite(own.mosaic.values + other.mosaic.values).any():
            firsts.append(own.mosaic)
            seconds.append(other.mosaic)
            spikes.append(own.spikes or 0)
    if not firsts:
        raise InputError(f"no pixel that was sampled is known in both {first.name} and {second.name}")
    return Exposures(firsts, seconds, (first.name, second.name)), are_many(math.fsum(spikes) / len(spikes))
