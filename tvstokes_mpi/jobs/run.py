"""The exact run: each piece is solved whole, by all ranks together or by one."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import accumulate, count
from typing import Any

import numpy as np

from tvstokes_mpi.io.stack import Stack
from tvstokes_mpi.jobs.surveyed import MOST_ASKED, Sink, Surveyed
from tvstokes_mpi.jobs.warmup import warm_up
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import decompose
from tvstokes_mpi.pipeline import denoise_piece, is_faint
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.pieces import pieces_of
from tvstokes_mpi.planning.sizing import plane_shapes
from tvstokes_mpi.report import STEPS, Progress
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.stages import intake
from tvstokes_mpi.stages.conversion import Converter, rounding_moves_light
from tvstokes_mpi.stages.intake import Survey
from tvstokes_mpi.stages.restart import Finished, Restart
from tvstokes_mpi.stages.steps import Attend, Steps, unattended
from tvstokes_mpi.workspace import Workspace


class Run(Surveyed):
    """Its units of work are planes. Creating one also claims its memory."""

    def __init__(
        self, stack: Stack, layout: Layout, ranks: Ranks, cleanup: ExitStack, heed: Callable[[], None] | None = None
    ) -> None:
        self._layout, self._apart = layout, layout.teams > 1
        self._team = Ranks() if self._apart else ranks
        self._subdomain = cleanup.enter_context(decompose(self._team, layout.partition, layout.halo))
        self._workspace = Workspace(layout.options.precision, layout.options.scratch)
        with ranks.together():
            self._workspace.reserve(plane_shapes(layout, self._team.rank))
        super().__init__(stack, layout.options, ranks, self._subdomain, heed)

    def units(self) -> list[Sequence[int]]:
        return list(pieces_of(self._stack, self._options))

    def is_faint(self) -> bool:
        dim = sorted((n for n, found in enumerate(self.surveys) if found.is_dim), key=lambda n: self.surveys[n].bright)
        for plane in dim[:MOST_ASKED] if self._may_be_counts else ():
            with self._workspace.scope():
                if self._ranks.share(
                    is_faint(self._stack, plane, self.surveys[plane], self._steps(self.surveys[plane]))
                ):
                    return True
        return False

    def solve(
        self, dtype: np.dtype[Any], sink: Sink, restart: Restart, finished: dict[int, Finished]
    ) -> dict[str, Any]:
        pieces = [piece for piece in pieces_of(self._stack, self._options) if piece[0] not in finished]
        starts, teams = list(accumulate(map(len, pieces), initial=len(finished))), self._layout.teams
        if pieces:
            warm_up(self._ranks, self._options)
        self.display.begin(len(finished))
        for first in range(0, len(pieces), teams):
            n, done = first + (self._ranks.rank if self._apart else 0), {}
            with self._in_step(self._team):
                if n < len(pieces):
                    done = self._piece(pieces[n], starts[n], dtype, sink, Restart() if self._apart else restart)
            for part in self._from_teams(self._team, done):
                finished |= part
            if first + teams < len(pieces):
                restart.between_pieces(finished)
        self._workspace = Workspace(self._options.precision)  # so that writing the output has its memory
        options, grid = self._options, self._layout.partition.grid
        how = {
            "grid": list(grid),
            "overlap": list(options.overlap or ()),
            "projection": options.projection,
            "tiles": None,
        }
        return self._report([finished[plane].record for plane in range(len(finished))], dtype, how)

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
                used = solution.record["parameters"]
                if dtype.kind != "f" and (used["delta"] or used["noise"] == "poisson"):
                    test = rounding_moves_light(self._stack, self._options, used["noise"], found)
                    converter.dithers = bool(test and test(self._team, converter.known(solution.image)))
                digests = [
                    sink.write(self._team, "denoised", plane, self._subdomain.block, converter.reader(solution.image))
                ]
                for n, component in enumerate(solution.tau):
                    digests.append(sink.write(self._team, "tau", 2 * plane + n, steps.extended.block, component))
                clipped = int(self._team.sum(np.array([converter.clipped]))[0])
                done[plane] = Finished(solution.record | {"clipped": clipped, "dithered": converter.dithers}, digests)
        return self._team.share(done)  # one rank's clock for all
