"""A run over all planes of an image, wherever they come from and go to."""

import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from itertools import accumulate, count
from typing import Any

import numpy as np

from tvstokes_mpi import __version__
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.stack import Stack
from tvstokes_mpi.jobs.cautions import cautions, of_suspects
from tvstokes_mpi.jobs.conversion import Converter, result_type
from tvstokes_mpi.jobs.progress import Display
from tvstokes_mpi.jobs.warmup import warm_up
from tvstokes_mpi.parallel.geometry import Box, chop
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Reader, decompose
from tvstokes_mpi.pipeline import denoise_piece, is_faint
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.pieces import pieces_of
from tvstokes_mpi.planning.sizing import plane_shapes
from tvstokes_mpi.report import REPORT_VERSION, STEPS, Progress, combine
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.stages import intake
from tvstokes_mpi.stages.assessment import check_size
from tvstokes_mpi.stages.intake import Survey
from tvstokes_mpi.stages.restart import Finished, Restart
from tvstokes_mpi.stages.steps import Attend, Steps, unattended
from tvstokes_mpi.stages.suspects import Suspect
from tvstokes_mpi.workspace import Workspace

# Takes the ranks that hold a plane, "denoised" or "tau", the plane's number there, this rank's block and its values.
# Returns the digest of what it wrote.
Sink = Callable[[Ranks, str, int, Box, Reader], int]

_PIXELS_PER_TURN, _PLANES_PER_TURN = 1 << 24, 256  # that a rank surveys before it hears of a signal to another
_MOST_ASKED = 8  # planes, whether they are faint
_COUNTED_LEVELS = 50  # above these, rounding cannot move a mean by 1%


class Run:
    """Creating one claims its memory and vets every pixel. That and `solve` are collective.

    A run on a file gives a `heed`, as in `Restart`. Its surveys then have digests.
    """

    def __init__(
        self, stack: Stack, layout: Layout, ranks: Ranks, cleanup: ExitStack, heed: Callable[[], None] | None = None
    ) -> None:
        self._stack, self._layout, self._options, self._ranks = stack, layout, layout.options, ranks
        check_size(stack.shape, self._options)
        self._may_be_counts = stack.dtype.kind in "iu" and self._options.noise_model in ("auto", "poisson")
        self._apart = layout.teams > 1
        self._team = Ranks() if self._apart else ranks
        self._subdomain = cleanup.enter_context(decompose(self._team, layout.partition, layout.halo))
        self._workspace = Workspace(self._options.precision, self._options.scratch)
        self.display = Display(self._options, ranks.rank, stack.axes.count)
        cleanup.callback(self.display.clear)
        with ranks.together():
            self._workspace.reserve(plane_shapes(layout, self._team.rank))
        doubts: list[Suspect] = []
        while True:  # one marker may hide another
            self.surveys = self._survey(heed)
            doubts += [found.suspect for found in self.surveys if found.suspect and self._options.missing != ()]
            markers = stack.description.markers.added(doubt.value for doubt in doubts if doubt.certain)
            if len(markers.values) == len(stack.description.markers.values):
                break
            stack.description.markers = markers
        self._refuse_unfit_values()
        for text in (*stack.stored.cautions, *of_suspects(doubts)) if ranks.rank == 0 else ():
            warnings.warn(text, stacklevel=1)

    def _survey(self, heed: Callable[[], None] | None) -> list[Survey]:
        stack, teams, found = self._stack, self._layout.teams, {}
        per_turn = min(max(_PIXELS_PER_TURN // math.prod(stack.shape), 1), _PLANES_PER_TURN)
        for turn in chop(range(stack.axes.count), per_turn * teams):
            with self._in_step():
                for n in turn[self._ranks.rank if self._apart else 0 :: teams]:
                    found[n] = intake.survey(stack, n, self._subdomain, heed)
        merged = {n: each for part in self._from_teams(found) for n, each in part.items()}
        return [merged[n] for n in range(stack.axes.count)]

    def _in_step(self) -> AbstractContextManager[None]:
        """Ranks that work apart still fail together."""
        return self._ranks.together() if self._apart else nullcontext()

    def _from_teams(self, value: Any) -> list[Any]:
        return self._ranks.collect(value) if self._apart else [value]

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

    def is_faint(self) -> bool:
        """Collective: whether one of the dimmest planes holds just a few photons."""
        dim = sorted((n for n, found in enumerate(self.surveys) if found.is_dim), key=lambda n: self.surveys[n].bright)
        for plane in dim[:_MOST_ASKED] if self._may_be_counts else ():
            with self._workspace.scope():
                if self._ranks.share(
                    is_faint(self._stack, plane, self.surveys[plane], self._steps(self.surveys[plane]))
                ):
                    return True
        return False

    def solve(
        self, dtype: np.dtype[Any], sink: Sink, restart: Restart, finished: dict[int, Finished]
    ) -> dict[str, Any]:
        """Denoise every piece that is not among the `finished` planes, add it to them, and return the report."""
        pieces = [piece for piece in pieces_of(self._stack, self._options) if piece[0] not in finished]
        starts, teams = list(accumulate(map(len, pieces), initial=len(finished))), self._layout.teams
        if pieces:
            warm_up(self._ranks, self._options)
        self.display.begin(len(finished))
        for first in range(0, len(pieces), teams):
            n, done = first + (self._ranks.rank if self._apart else 0), {}
            with self._in_step():
                if n < len(pieces):
                    done = self._piece(pieces[n], starts[n], dtype, sink, Restart() if self._apart else restart)
            for part in self._from_teams(done):
                finished |= part
            if first + teams < len(pieces):
                restart.between_pieces(finished)
        return self._report([finished[plane].record for plane in range(len(finished))], dtype)

    def _steps(self, found: Survey, attend: Attend = unattended) -> Steps:
        return Steps(self._subdomain, self._options, self._workspace, found.offset, found.scale, attend)

    def _piece(
        self, piece: tuple[int, ...], planes_before: int, dtype: np.dtype[Any], sink: Sink, restart: Restart
    ) -> dict[int, Finished]:
        steps_begun = count()

        def attend(step: str, solver: Solver) -> tuple[Progress, Callable[[], None]]:
            progress, plane = restart.restore(step, solver), planes_before + next(steps_begun) // len(STEPS)
            if progress.iterations:
                self.display.say(f"resuming step {STEPS.index(step) + 1} from iteration {progress.iterations}")

            def pause() -> None:
                self.display.iterating(plane, step, progress)
                restart.pause(step, solver, progress)

            return progress, pause

        found, done = restart.resumed(intake.combined([self.surveys[plane] for plane in piece])), {}
        with self._workspace.scope():
            steps = self._steps(found, attend)
            for plane, solution in zip(piece, denoise_piece(self._stack, piece, found, steps, restart), strict=True):
                converter = Converter(dtype, self._stack, plane, self.surveys[plane], self._subdomain.block)
                if solution.record["parameters"]["noise"] == "poisson":
                    converter.keep_mean(self._subdomain, solution.image, found.low)
                elif (
                    self._may_be_counts
                    and solution.record["parameters"]["delta"]
                    and 0 <= found.offset < _COUNTED_LEVELS
                ):
                    converter.keep_mean(self._subdomain, solution.image, 0)
                digests = [sink(self._team, "denoised", plane, self._subdomain.block, converter.reader(solution.image))]
                for n, component in enumerate(solution.tau):
                    digests.append(sink(self._team, "tau", 2 * plane + n, steps.extended.block, component))
                clipped = int(self._team.sum(np.array([converter.clipped]))[0])
                done[plane] = Finished(solution.record | {"clipped": clipped, "dithered": converter.dithers}, digests)
        return self._team.share(done)  # one rank's clock for all

    def _report(self, records: list[dict[str, Any]], dtype: np.dtype[Any]) -> dict[str, Any]:
        stack, options = self._stack, self._options
        shape = list(stack.axes.shape)
        shape[stack.axes.y], shape[stack.axes.x] = stack.shape
        report = {
            "format_version": REPORT_VERSION,
            "shape": shape,
            "ranks": self._ranks.size,
            "grid": list(self._layout.partition.grid),
            "overlap": list(options.overlap or ()),
            "projection": options.projection,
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
