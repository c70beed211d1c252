"""What all tiles of a run share: the settings of each piece, and the cut that suits them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace

import numpy as np

from tvstokes_mpi.estimate.noise import patches_of
from tvstokes_mpi.estimate.sampler import Places
from tvstokes_mpi.estimate.settings import Estimator
from tvstokes_mpi.io.disk.passes import Passes
from tvstokes_mpi.io.reading.gathering import Collector, Gatherer
from tvstokes_mpi.io.writing.conversion import rounding_moves_light
from tvstokes_mpi.model.survey import Survey, combined
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.parallel.geometry import chop, share_of
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.rectangles import Key, Rectangles
from tvstokes_mpi.pipeline.settings import Settings, without_noise
from tvstokes_mpi.planning.batches import MOST_HELD
from tvstokes_mpi.planning.budget import Budget
from tvstokes_mpi.planning.pieces import Piece, channel_of, pieces_of, weights_of
from tvstokes_mpi.planning.sizing import LEAST_ROOM
from tvstokes_mpi.planning.tile_settings import TilePlan, largest_block, reach_of
from tvstokes_mpi.run.intake import sampler_of_file, with_data_range
from tvstokes_mpi.run.sharing import shared_models
from tvstokes_mpi.system.threads import Threads
from tvstokes_mpi.workspace import Array

_MOST_FOR_SAMPLES = 4  # threads
_SAMPLE_BYTES = 8 << 20  # of a plane's patches and mosaic, with their copies while they are gathered
_MOST_COLLECTED = 6  # sets of rectangles; a plane or a volume has two
_MOST_AHEAD = 64  # planes whose settings a rank chooses before it hears of a signal


@dataclass
class Known:
    """What is known before the tiles are planned."""

    settings: dict[int, Settings] = field(default_factory=dict)  # by piece. Planning adds the others, one by one
    samples: dict[Key, Array] = field(default_factory=dict)  # that the survey has collected


def sample_collector(budget: Budget) -> Collector:
    """Return a collector for the samples of the first few pieces, which are all in one large plane or volume."""
    stack = budget.stack
    options = budget.options
    wanted: list[Rectangles] = []
    for piece in pieces_of(stack, options):
        if len(wanted) >= _MOST_COLLECTED:
            break
        wanted += Places(piece, stack.shape, options).all_rectangles()
    return Collector(stack, wanted)


def plan_tiles(budget: Budget, surveys: list[Survey], passes: Passes, known: Known) -> TilePlan:
    """Collective: choose the settings and the cut. Ranks take pieces of their own if there are enough."""
    chosen = known.settings
    stack = budget.stack
    options = budget.options
    ranks = passes.ranks
    pieces = pieces_of(stack, options)
    threads = Threads(min(budget.workers(budget.typical_cut), _MOST_FOR_SAMPLES))
    estimator = Estimator(with_data_range(options, stack), True, weights_of(stack, options), threads)
    team = Ranks() if len(pieces) >= ranks.size else ranks
    teams = ranks.size // team.size
    ahead = _planes_ahead(budget, math.ceil(stack.axes.count / teams))

    def own_among(numbers: range) -> range:
        own = share_of(len(numbers), teams, ranks.rank // team.size)
        return numbers[own.start : own.stop]

    def alone_or_together() -> AbstractContextManager[None]:
        return ranks.together() if teams > 1 else nullcontext()

    def found_in(piece: Piece) -> Survey:
        return combined([surveys[plane] for plane in piece])

    def take_samples(asked: list[Piece]) -> Iterator[tuple[int, Sample]]:
        gatherer = Gatherer(team, stack, ahead, known.samples)
        with alone_or_together():
            for n in own_among(range(len(asked))):
                sample, _ = patches_of(sampler_of_file(gatherer, asked[n], found_in(asked[n]), options), options)
                if team.rank == 0:
                    yield n, sample

    shared = shared_models(stack, options, surveys, ranks, take_samples)
    for turn in chop(range(len(chosen), len(pieces)), teams * ahead):
        with ranks.together():
            passes.check_for_signal()
        gatherer = Gatherer(team, stack, ahead, known.samples)
        own = {}
        with alone_or_together():
            for n in own_among(turn):
                models = shared[channel_of(stack, pieces[n])]
                own[n] = choose_settings(gatherer, pieces[n], found_in(pieces[n]), estimator, models)
        for part in ranks.collect(own if team.rank == 0 else {}):
            chosen.update(part)
    settings = [chosen[n] for n in range(len(pieces))]
    has_transform = any(each.noises[0].transform for each in settings)
    return TilePlan(budget.cut(reach_of(settings), has_transform, largest_block(settings)), settings, shared)


def choose_settings(
    gatherer: Gatherer, piece: Piece, found: Survey, estimator: Estimator, shared: Sequence[Noise]
) -> Settings:
    """Collective: return a piece's settings, with whether to dither. No tile could tell that, so the mosaic does."""
    stack, ranks, options = gatherer.stack, gatherer.ranks, estimator.options
    if stack.is_alpha(piece[0]):
        return without_noise()
    sampler = sampler_of_file(gatherer, piece, found, options)
    settings = estimator.estimate(sampler, shared)
    must_dither = rounding_moves_light(stack, options, settings.noises[0].name, found)
    if not must_dither or not settings.parameters[0]:
        return settings
    mosaic = sampler.mosaic
    dithers = False
    if ranks.rank == 0:
        result = estimator.denoised(mosaic.values, found, settings)
        dithers = must_dither(Ranks(), [result[~np.isnan(result)]])
    return replace(settings, dithers=ranks.share(dithers))


def _planes_ahead(budget: Budget, for_each_team: int) -> int:
    """Return how many of a chunk's planes are sampled at once."""
    if budget.options.volume:
        return 1
    room = MOST_HELD
    if budget.room is not None:
        room = min(room, budget.room - budget.held - LEAST_ROOM)
    return max(min(room // _SAMPLE_BYTES, math.prod(budget.stack.depths), for_each_team, _MOST_AHEAD), 1)
