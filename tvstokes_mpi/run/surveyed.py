"""What the exact run and the tiled one share: the first pass over the pixels, and the report."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Box, chop
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Reader, Subdomain
from tvstokes_mpi.plane import intake
from tvstokes_mpi.plane.assessment import check_size
from tvstokes_mpi.plane.conversion import may_be_counts, result_type
from tvstokes_mpi.plane.intake import Survey
from tvstokes_mpi.plane.suspects import Suspect
from tvstokes_mpi.report import REPORT_VERSION, combine
from tvstokes_mpi.restart.moments import Finished, Restart
from tvstokes_mpi.run.cautions import cautions, of_suspects
from tvstokes_mpi.run.progress import Display
from tvstokes_mpi.version import __version__

MOST_ASKED = 8  # planes, whether they are faint

_PIXELS_PER_TURN, _PLANES_PER_TURN = 1 << 24, 256  # that a rank surveys before it hears of a signal to another


class Sink(Protocol):
    """Where results go. Both methods return the digest of what they wrote."""

    def write(self, team: Ranks, name: str, plane: int, block: Box, read: Reader) -> int:
        """Collective over the `team`: this rank's block of a plane of "denoised" or "tau"."""

    def write_tile(self, box: Box, planes: Iterable[tuple[int, Reader]]) -> int:
        """On one rank: the same box of some planes."""


class Surveyed(ABC):
    """Creating one vets every pixel, each plane by the ranks of the `surveyor`. That and the methods are collective.

    A run on a file gives a `check_for_signal`, as in `Restart`. Its surveys then have digests.
    """

    def __init__(
        self,
        stack: Stack,
        options: Options,
        ranks: Ranks,
        surveyor: Subdomain,
        check_for_signal: Callable[[], None] | None,
    ) -> None:
        self._stack, self._options, self._ranks = stack, options, ranks
        check_size(stack.shape, options)
        self._may_be_counts = may_be_counts(stack, options)
        self.display = Display(options, ranks.rank, stack.axes.count)
        doubts: list[Suspect] = []
        while True:  # one marker may hide another
            self.surveys = self._survey(surveyor, check_for_signal)
            doubts += [found.suspect for found in self.surveys if found.suspect and self._options.missing != ()]
            markers = stack.description.markers.added(doubt.value for doubt in doubts if doubt.certain)
            if len(markers.values) == len(stack.description.markers.values):
                break
            stack.description.markers = markers
        self._refuse_unfit_values()
        for text in (*stack.stored.cautions, *of_suspects(doubts)) if ranks.rank == 0 else ():
            warnings.warn(text, stacklevel=1)

    def _survey(self, surveyor: Subdomain, check_for_signal: Callable[[], None] | None) -> list[Survey]:
        stack, team, found = self._stack, surveyor.ranks, {}
        teams, own = self._ranks.size // team.size, self._ranks.rank // team.size
        per_turn = min(max(_PIXELS_PER_TURN // math.prod(stack.shape), 1), _PLANES_PER_TURN)
        for turn in chop(range(stack.axes.count), per_turn * teams):
            with self._in_step(team):
                for n in turn[own::teams]:
                    found[n] = intake.survey(stack, n, surveyor, check_for_signal)
        merged = {n: each for part in self._from_teams(team, found) for n, each in part.items()}
        return [merged[n] for n in range(stack.axes.count)]

    def _in_step(self, team: Ranks) -> AbstractContextManager[None]:
        """Ranks that work apart still fail together."""
        return self._ranks.together() if team.size < self._ranks.size else nullcontext()

    def _from_teams(self, team: Ranks, value: Any) -> list[Any]:
        return self._ranks.collect(value) if team.size < self._ranks.size else [value]

    def _refuse_unfit_values(self) -> None:
        stack, missing = self._stack, sum(found.undeclared for found in self.surveys)
        if any(math.isinf(found.high - found.low) for found in self.surveys):
            raise InputError(f"the values of {stack.name} span more than float64 can hold")
        if missing == stack.axes.count * math.prod(stack.shape):
            raise InputError(f"all {missing} values of {stack.name} are NaN or infinite")
        if missing and self._options.nan == "refuse":
            first = min(
                stack.axes.index(n, *found.first_undeclared) for n, found in enumerate(self.surveys) if found.undeclared
            )
            raise InputError(
                f"{stack.name} has {missing} NaN or infinite value{'s' * (missing > 1)}, the first at {list(first)}; "
                "--nan fill denoises around them"
            )

    def result_type(self, chosen: np.dtype[Any] | None) -> np.dtype[Any]:
        return result_type(chosen, self._options.precision, self._stack, self.surveys)

    def settle(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Decide what all units of work share, or take that from an earlier run. Returns it, for a later one."""
        return {}

    @abstractmethod
    def is_faint(self) -> bool:
        """Whether one of the dimmest planes holds just a few photons."""

    @abstractmethod
    def units(self) -> list[Sequence[int]]:
        """The numbers under which finished work is kept, in the order of work and grouped as they are solved."""

    place: Callable[[int], tuple[Sequence[int], Box]] | None = None  # of a unit, unless units are whole planes

    @abstractmethod
    def solve(
        self, dtype: np.dtype[Any], sink: Sink, restart: Restart, finished: dict[int, Finished]
    ) -> dict[str, Any]:
        """Work on every unit that is not among the `finished`, add it to them, and return the report."""

    def _report(self, records: list[dict[str, Any]], dtype: np.dtype[Any], how: dict[str, Any]) -> dict[str, Any]:
        stack = self._stack
        shape = list(stack.axes.shape)
        shape[stack.axes.y], shape[stack.axes.x] = stack.shape
        report = {
            "format_version": REPORT_VERSION,
            "shape": shape,
            "ranks": self._ranks.size,
            **how,
            "output_dtype": dtype.name,
            "missing": sum(found.missing for found in self.surveys),
            **combine(records),
            "versions": _versions(),
        }
        self.display.summarise(report)
        return report

    def warn(self, report: dict[str, Any]) -> None:
        """Raise on rank 0 the warnings that a report calls for."""
        for warning in cautions(report, self.surveys, self._stack.dtype) if self._ranks.rank == 0 else ():
            warnings.warn(warning, stacklevel=1)


def _versions() -> dict[str, str]:
    import h5py
    import numba
    import scipy

    return {"tvstokes_mpi": __version__} | {module.__name__: module.__version__ for module in (np, scipy, numba, h5py)}
