"""The exact run: each piece is solved whole, by all ranks together or by one."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import accumulate, count
from typing import Any

import numpy as np

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.machine import reuse_freed_memory
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import decompose
from tvstokes_mpi.plane import intake
from tvstokes_mpi.plane.conversion import Converter, rounding_moves_light
from tvstokes_mpi.plane.intake import Survey
from tvstokes_mpi.plane.pipeline import denoise_piece, is_faint
from tvstokes_mpi.plane.steps import OnStep, Steps, from_the_start
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.pieces import pieces_of
from tvstokes_mpi.planning.sizing import plane_shapes
from tvstokes_mpi.planning.workers import planes_at_once
from tvstokes_mpi.report import STEPS, Progress
from tvstokes_mpi.restart.moments import Finished, Restart
from tvstokes_mpi.run.surveyed import MOST_ASKED, Sink, Surveyed
from tvstokes_mpi.run.warmup import warm_up
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.threads import ALONE, Threads
from tvstokes_mpi.workspace import Workspace


class Run(Surveyed):
    """Its units of work are planes. Creating one also claims its memory."""

    def __init__(
        self,
        stack: Stack,
        layout: Layout,
        ranks: Ranks,
        cleanup: ExitStack,
        check_for_signal: Callable[[], None] | None = None,
    ) -> None:
        if layout.options.memory is None:
            reuse_freed_memory()
        self._layout, self._apart = layout, layout.teams > 1
        self._team = Ranks() if self._apart else ranks
        self._subdomain = cleanup.enter_context(decompose(self._team, layout.partition, layout.halo))
        options, self._threads, self._writing = layout.options, Threads(layout.options.workers), threading.Lock()
        count = planes_at_once(layout, stack, ranks.size)
        # One for each thread that takes planes of its own, or one for all.
        self._workspaces = [
            Workspace(options.precision, options.scratch, ALONE if count > 1 else self._threads) for _ in range(count)
        ]
        with ranks.together():
            for workspace in self._workspaces:
                workspace.reserve(plane_shapes(layout, self._team.rank))
        super().__init__(stack, layout.options, ranks, self._subdomain, check_for_signal)

    def units(self) -> list[Sequence[int]]:
        return list(pieces_of(self._stack, self._options))

    def is_faint(self) -> bool:
        dim = sorted((n for n, found in enumerate(self.surveys) if found.is_dim), key=lambda n: self.surveys[n].bright)
        for plane in dim[:MOST_ASKED] if self._may_be_counts else ():
            with self._steps(self.surveys[plane]) as steps:
                if self._ranks.share(is_faint(self._stack, plane, self.surveys[plane], steps)):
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
        threaded = len(self._workspaces) > 1
        restarts = Restart() if self._apart or threaded else restart

        def solve(n: int) -> None:
            done.update(self._piece(pieces[n], starts[n], dtype, sink, restarts))

        per_round = max(len(pieces), 1) if threaded else teams
        for first in range(0, len(pieces), per_round):
            done: dict[int, Finished] = {}
            own = range(first, min(first + per_round, len(pieces)))[self._ranks.rank if self._apart else 0 :: teams]
            try:
                with self._in_step(self._team):
                    self._threads.map(solve, list(own))
            finally:
                finished |= done if threaded else {}  # what is solved is kept, though another plane failed
            for part in self._from_teams(self._team, done):
                finished |= part
            if first + per_round < len(pieces):
                restart.between_pieces(finished)
        self._workspaces.clear()  # so that writing the output has its memory
        options, grid = self._options, self._layout.partition.grid
        how = {
            "grid": list(grid),
            "overlap": list(options.overlap or ()),
            "projection": options.projection,
            "tiles": None,
            "workers": options.workers,
        }
        return self._report([finished[plane].record for plane in range(len(finished))], dtype, how)

    @contextmanager
    def _steps(self, found: Survey, on_step: OnStep = from_the_start) -> Iterator[Steps]:
        workspace = self._workspaces.pop()
        try:
            with workspace.scope():
                yield Steps(self._subdomain, self._options, workspace, found.offset, found.scale, on_step)
        finally:
            self._workspaces.append(workspace)

    def _piece(
        self, piece: tuple[int, ...], planes_before: int, dtype: np.dtype[Any], sink: Sink, restart: Restart
    ) -> dict[int, Finished]:
        steps_begun = count()

        def on_step(step: str, solver: Solver) -> tuple[Progress, Callable[[], None]]:
            progress, plane = restart.restore(step, solver), planes_before + next(steps_begun) // len(STEPS)
            if progress.iterations:
                self.display.say(f"resuming step {STEPS.index(step) + 1} from iteration {progress.iterations}")

            def pause() -> None:
                self._threads.check_for_failure()
                self.display.iterating(plane, step, progress)
                restart.pause(step, solver, progress)

            return progress, pause

        found, done = intake.combined([self.surveys[plane] for plane in piece]), {}
        found = replace(found, offset=restart.offset(found.offset))
        with self._steps(found, on_step) as steps:
            for plane, solution in zip(piece, denoise_piece(self._stack, piece, found, steps, restart), strict=True):
                converter = Converter(dtype, self._stack, plane, self.surveys[plane], self._subdomain.block)
                used = solution.record["parameters"]
                if dtype.kind != "f" and (used["delta"] or used["noise"] == "poisson"):
                    test = rounding_moves_light(self._stack, self._options, used["noise"], found)
                    converter.dithers = bool(test and test(self._team, converter.known(solution.image)))
                with self._writing:
                    read = converter.reader(solution.image)
                    digests = [sink.write(self._team, "denoised", plane, self._subdomain.block, read)]
                    for n, component in enumerate(solution.tau):
                        digests.append(sink.write(self._team, "tau", 2 * plane + n, steps.extended.block, component))
                clipped = int(self._team.sum(np.array([converter.clipped]))[0])
                done[plane] = Finished(solution.record | {"clipped": clipped, "dithered": converter.dithers}, digests)
        return self._team.share(done)  # one rank's clock for all
