"""The noise models that a stopped job had shared among the pieces of a stack, so that it ends as it began.

A checkpoint does not hold them, and another release may estimate other ones. So they are read from the records of the
pieces that were begun. A tiled run needs none of this, as its plan holds the settings of every piece.
"""

import itertools
import math
import statistics
import warnings
from dataclasses import dataclass

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.estimate.noise import models_for
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.noise.spectrum import NEGLIGIBLE
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.pieces import pieces_by_channel
from tvstokes_mpi.restart.ledger import Ledger
from tvstokes_mpi.restart.state import PieceState
from tvstokes_mpi.run.sharing import Shared, TakeSamples, asked_among, varies

Models = list[Noise]  # one for each component of a piece


@dataclass(frozen=True)
class EarlierWork:
    """The pieces that earlier runs have begun. Only rank 0's ledger knows the finished ones."""

    ledger: Ledger
    current: PieceState | None

    def recorded_among(self, numbers: list[int], surveys: list[Survey]) -> dict[int, Models]:
        """Return the models of a few of these pieces, by number. They are ones that were begun, and are not blank."""
        pieces = self.ledger.work.pieces
        begun = [number for number in filter(self._has_begun, numbers) if varies(pieces[number], surveys)]
        if not begun:
            return {}
        return {begun[n]: self._models_of(begun[n]) for n in asked_among(len(begun))}

    def _has_begun(self, piece: int) -> bool:
        if self.current and self.current.piece == piece:
            return True
        return piece in self.ledger

    def _models_of(self, piece: int) -> Models:
        if self.current and self.current.piece == piece:
            return self.current.noises
        return [record.noise for record in self.ledger.records_of(piece)]


def models_as_begun(
    estimated: Shared,
    earlier: EarlierWork,
    options: Options,
    surveys: list[Survey],
    ranks: Ranks,
    take_samples: TakeSamples,
) -> Shared:
    """Collective: return the models that each channel is to share: those of earlier runs, or else the `estimated`."""
    if options.noise_from:
        return estimated
    shared = list(estimated)
    work = earlier.ledger.work
    for channel, numbers in pieces_by_channel(work.stack, work.pieces).items():
        models = estimated[channel]
        if not models:
            continue
        recorded = ranks.share(earlier.recorded_among(numbers, surveys) if ranks.rank == 0 else {})
        if not recorded or any(each[0].sigma == models[0].sigma for each in recorded.values()):
            continue

        pieces = [work.pieces[number] for number in recorded]
        used = list(recorded.values())
        own = []
        for n, sample in take_samples(pieces):
            if _stands_for_stack(used[n], sample, models, options):
                own.append(used[n])
        candidates = list(itertools.chain.from_iterable(ranks.collect(own)))
        if not candidates:
            continue

        shared[channel] = _median(candidates)
        if ranks.rank == 0:
            _warn_if_far_apart(shared[channel][0], models[0])
    return shared


def _stands_for_stack(recorded: Models, sample: Sample, estimated: Models, options: Options) -> bool:
    """Return whether a piece is typical of its stack, and was solved with other models than it would get now.

    One that is not typical had models of its own, which must not spread to the other pieces.
    """
    try:
        now = models_for(sample, estimated, options)[0]
    except InputError:  # which only this rank would raise
        return False
    return now.sigma != recorded[0].sigma and not _are_far_apart(now, estimated[0])


def _median(candidates: list[Models]) -> Models:
    """Return the models with the median level. If most pieces shared their models, it is those."""
    level = statistics.median_low(each[0].sigma for each in candidates)
    return next(each for each in candidates if each[0].sigma == level)


def _are_far_apart(first: Noise, second: Noise) -> bool:
    lower, higher = sorted([first.sigma, second.sigma])
    return higher > lower * math.exp(NEGLIGIBLE / 2)


def _warn_if_far_apart(kept: Noise, estimated: Noise) -> None:
    if _are_far_apart(kept, estimated):
        warnings.warn(
            f"this job keeps the noise level of {kept.sigma:.4g} that it began with, where a new one would find "
            f"{estimated.sigma:.4g}; check the result, or make it anew with --overwrite",
            stacklevel=1,
        )
