"""The first pass over the pixels, which finds their range and the missing ones, and refuses what cannot be solved."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Partition, chop
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Subdomain, alone, decompose
from tvstokes_mpi.plane import intake
from tvstokes_mpi.plane.assessment import check_size
from tvstokes_mpi.plane.intake import Survey
from tvstokes_mpi.plane.suspects import Suspect
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.strategy import Budget
from tvstokes_mpi.run.cautions import of_suspects

_PIXELS_PER_TURN, _PLANES_PER_TURN = 1 << 24, 256  # that a rank surveys before it hears of a signal to another


def survey_planes(
    stack: Stack, plan: Layout | Budget, ranks: Ranks, check_for_signal: Callable[[], None] | None = None
) -> list[Survey]:
    """Collective: a survey of each plane. Values that are surely markers are added to the stack's description.

    A run on a file gives a `check_for_signal`, and its surveys then have digests.
    """
    options = plan.options
    check_size(stack.shape, options)
    suspects: list[Suspect] = []
    with _surveyor(stack, plan, ranks) as subdomain:
        while True:  # one marker may hide another
            surveys = _survey_once(stack, subdomain, ranks, check_for_signal)
            if options.missing != ():
                suspects += [found.suspect for found in surveys if found.suspect]
            known = stack.description.markers
            markers = known.added(suspect.value for suspect in suspects if suspect.certain)
            if len(markers.values) == len(known.values):
                break
            stack.description.markers = markers
    _refuse_unfit_values(stack, surveys, options)
    if ranks.rank == 0:
        for text in (*stack.stored.cautions, *of_suspects(suspects)):
            warnings.warn(text, stacklevel=1)
    return surveys


@contextmanager
def _surveyor(stack: Stack, plan: Layout | Budget, ranks: Ranks) -> Iterator[Subdomain]:
    """This rank's part of a plane. That is all of it where ranks take planes of their own."""
    if isinstance(plan, Layout):
        team = Ranks() if plan.teams > 1 else ranks
        with decompose(team, plan.partition, plan.halo) as subdomain:
            yield subdomain
    elif stack.axes.count < ranks.size <= stack.shape[0]:
        bands = Partition.even(stack.shape, (ranks.size, 1))
        yield Subdomain(ranks, (ranks, Ranks()), bands, halo=(0, 0))
    else:
        yield alone(stack.shape)


def _survey_once(
    stack: Stack, subdomain: Subdomain, ranks: Ranks, check_for_signal: Callable[[], None] | None
) -> list[Survey]:
    planes = range(stack.axes.count)
    if subdomain.ranks.size == ranks.size:
        return [intake.survey(stack, plane, subdomain, check_for_signal) for plane in planes]
    per_turn = min(max(_PIXELS_PER_TURN // math.prod(stack.shape), 1), _PLANES_PER_TURN)
    found = {}
    for turn in chop(planes, per_turn * ranks.size):
        with ranks.together():
            for plane in turn[ranks.rank :: ranks.size]:
                found[plane] = intake.survey(stack, plane, subdomain, check_for_signal)
    for part in ranks.collect(found):
        found |= part
    return [found[plane] for plane in planes]


def _refuse_unfit_values(stack: Stack, surveys: list[Survey], options: Options) -> None:
    if any(math.isinf(found.high - found.low) for found in surveys):
        raise InputError(f"the values of {stack.name} span more than float64 can hold")
    missing = sum(found.undeclared for found in surveys)
    if missing == stack.axes.count * math.prod(stack.shape):
        raise InputError(f"all {missing} values of {stack.name} are NaN or infinite")
    if missing and options.nan == "refuse":
        places = [stack.axes.index(n, *found.first_undeclared) for n, found in enumerate(surveys) if found.undeclared]
        values = "value" if missing == 1 else "values"
        raise InputError(
            f"{stack.name} has {missing} NaN or infinite {values}, the first at {list(min(places))}; "
            "--nan fill denoises around them"
        )
