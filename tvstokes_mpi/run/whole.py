"""The exact solve: each piece is solved whole, by all ranks together, by one rank, or by one thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk.digest import joined
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.writing.sink import Sink
from tvstokes_mpi.io.writing.verification import Digests, tau_planes
from tvstokes_mpi.machine import reuse_freed_memory
from tvstokes_mpi.model.record import PlaneRecord
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.parallel.geometry import chop
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import decompose
from tvstokes_mpi.plane import intake
from tvstokes_mpi.plane.conversion import Converter, may_be_counts, rounding_moves_light
from tvstokes_mpi.plane.hooks import Hooks
from tvstokes_mpi.plane.intake import Survey
from tvstokes_mpi.plane.pipeline import denoise_piece, dimmest, is_faint, sample_piece
from tvstokes_mpi.plane.solution import Solution
from tvstokes_mpi.plane.steps import OnStep, Steps, from_the_start
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.pieces import Piece, channel_of, pieces_of
from tvstokes_mpi.planning.sizing import plane_shapes
from tvstokes_mpi.planning.work import Work
from tvstokes_mpi.planning.workers import planes_at_once
from tvstokes_mpi.progress import STEPS, Progress
from tvstokes_mpi.restart.checkpoints import Checkpoints
from tvstokes_mpi.restart.ledger import Finished, Ledger
from tvstokes_mpi.run.display import Display
from tvstokes_mpi.run.method import Method
from tvstokes_mpi.run.sharing import Shared, shared_models
from tvstokes_mpi.run.warmup import warm_up
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.threads import ALONE, Threads
from tvstokes_mpi.workspace import Workspace


@dataclass(frozen=True)
class _Task:
    unit: int
    planes_before: int  # for the display


class WholeEngine:
    """Its units of work are pieces. Creating one claims its memory. That and the methods are collective."""

    tiles = None

    def __init__(
        self, stack: Stack, layout: Layout, surveys: list[Survey], ranks: Ranks, cleanup: ExitStack, display: Display
    ) -> None:
        self.options = options = layout.options
        self.work = Work(stack, pieces_of(stack, options))
        self._stack = stack
        self._layout = layout
        self._surveys = surveys
        self._ranks = ranks
        self._display = display
        self._team = Ranks() if layout.teams > 1 else ranks
        self._subdomain = cleanup.enter_context(decompose(self._team, layout.partition, layout.halo))
        self._threads = Threads(options.workers)
        self._writing = threading.Lock()
        self.shared: Shared = []

        if options.memory is None:
            reuse_freed_memory()
        at_once = planes_at_once(layout, stack, ranks.size)
        within_plane = self._threads if at_once == 1 else ALONE
        self._workspaces = [Workspace(options.precision, options.scratch, within_plane) for _ in range(at_once)]
        with ranks.together():
            for workspace in self._workspaces:
                workspace.reserve(plane_shapes(layout, self._team.rank))

    def is_faint(self) -> bool:
        """Whether one of the dimmest planes holds just a few photons."""
        if not may_be_counts(self._stack, self.options):
            return False
        for plane in dimmest(self._surveys):
            with self._steps(self._surveys[plane]) as steps:
                if self._ranks.share(is_faint(self._stack, plane, self._surveys[plane], steps)):
                    return True
        return False

    def solve(self, dtype: np.dtype[Any], sink: Sink, ledger: Ledger, checkpoints: Checkpoints) -> None:
        """Solve and write every unit that rank 0's ledger does not have, and enter it there."""
        self.shared = shared_models(self._stack, self.options, self._surveys, self._ranks, self._team, self._sample)
        tasks = self._ranks.share(self._tasks(ledger))
        if tasks:
            warm_up(self._ranks, self.options)
            self._display.begin(tasks[0].planes_before)
        solve_piece = partial(self._solve_piece, dtype, sink)
        if self._layout.teams > 1:
            self._one_for_each_rank(tasks, solve_piece, ledger, checkpoints)
        elif len(self._workspaces) > 1:
            self._one_for_each_thread(tasks, solve_piece, ledger)
        else:
            self._one_after_another(tasks, solve_piece, ledger, checkpoints)
        self._workspaces.clear()  # so that writing the output has its memory

    def _sample(self, piece: Piece, found: Survey) -> Sample:
        with self._steps(found) as steps:
            return sample_piece(self._stack, piece, found, steps)

    def _tasks(self, ledger: Ledger) -> list[_Task]:
        if self._ranks.rank > 0:
            return []
        planes, _ = self.work.in_words(ledger.values, ledger.count)
        tasks = []
        for unit in ledger.unfinished():
            tasks.append(_Task(unit, planes))
            planes += len(self.work.pieces[unit])
        return tasks

    def _one_after_another(
        self, tasks: list[_Task], solve: Callable[[_Task, Hooks], Finished], ledger: Ledger, checkpoints: Checkpoints
    ) -> None:
        for n, task in enumerate(tasks):
            if n > 0:
                checkpoints.between_units()
            finished = solve(task, checkpoints.hooks(task.unit))
            if self._ranks.rank == 0:
                ledger.add(finished)

    def _one_for_each_rank(
        self, tasks: list[_Task], solve: Callable[[_Task, Hooks], Finished], ledger: Ledger, checkpoints: Checkpoints
    ) -> None:
        ranks = self._ranks
        for turn in chop(range(len(tasks)), ranks.size):
            if turn.start > 0:
                checkpoints.between_units()
            own = None
            with ranks.together():
                if ranks.rank < len(turn):
                    own = solve(tasks[turn[ranks.rank]], Hooks())
            for finished in ranks.collect_at_root(own):
                if finished:
                    ledger.add(finished)

    def _one_for_each_thread(
        self, tasks: list[_Task], solve: Callable[[_Task, Hooks], Finished], ledger: Ledger
    ) -> None:
        def solve_and_enter(task: _Task) -> None:
            finished = solve(task, Hooks())
            with self._writing:
                ledger.add(finished)

        self._threads.map(solve_and_enter, tasks)

    @contextmanager
    def _steps(self, found: Survey, on_step: OnStep = from_the_start) -> Iterator[Steps]:
        workspace = self._workspaces.pop()
        try:
            with workspace.scope():
                yield Steps(self._subdomain, self.options, workspace, found.offset, found.scale, on_step)
        finally:
            self._workspaces.append(workspace)

    def _solve_piece(self, dtype: np.dtype[Any], sink: Sink, task: _Task, hooks: Hooks) -> Finished:
        planes = self.work.pieces[task.unit]
        found = intake.combined([self._surveys[plane] for plane in planes])
        offset = hooks.known_offset()
        if offset is not None:
            found = replace(found, offset=offset)

        digests = Digests()
        records = []
        with self._steps(found, self._follower(task, hooks)) as steps:
            shared = self.shared[channel_of(self._stack, planes)]
            solutions = denoise_piece(self._stack, planes, found, steps, hooks, shared)
            for plane, solution in zip(planes, solutions, strict=True):
                converter = self._converter(dtype, plane, solution, found)
                with self._writing:
                    digests += self._write(sink, plane, solution, converter, steps)
                (clipped,) = self._team.sum(np.array([converter.clipped]))
                tally = replace(solution.record.tally, clipped=int(clipped), dithered=converter.dithers)
                records.append(replace(solution.record, tally=tally))
        return Finished(task.unit, digests, records=records)

    def _follower(self, task: _Task, hooks: Hooks) -> OnStep:
        """What shows each step's progress, and lets the hooks restore and save it."""
        plane = task.planes_before

        def on_step(step: str, solver: Solver) -> tuple[Progress, Callable[[], None]]:
            nonlocal plane
            shown = plane
            if step == STEPS[-1]:
                plane += 1
            progress = hooks.on_step(solver)
            if progress.iterations:
                self._display.say(f"resuming step {STEPS.index(step) + 1} from iteration {progress.iterations}")

            def on_iteration() -> None:
                self._threads.check_for_failure()
                self._display.iterating(shown, step, progress)
                hooks.on_iteration(solver, progress)

            return progress, on_iteration

        return on_step

    def _converter(self, dtype: np.dtype[Any], plane: int, solution: Solution, of_piece: Survey) -> Converter:
        converter = Converter(dtype, self._stack, plane, self._surveys[plane], self._subdomain.block)
        record = solution.record
        if dtype.kind != "f" and (record.parameters or record.noise.name == "poisson"):
            test = rounding_moves_light(self._stack, self.options, record.noise.name, of_piece)
            if test:
                converter.dithers = test(self._team, converter.known(solution.image))
        return converter

    def _write(self, sink: Sink, plane: int, solution: Solution, converter: Converter, steps: Steps) -> Digests:
        image = sink.write(self._team, "denoised", plane, self._subdomain.block, converter.reader(solution.image))
        tau = []
        for number, read in zip(tau_planes([plane]), solution.tau, strict=False):
            tau.append((number, sink.write(self._team, "tau", number, steps.extended.block, read)))
        return Digests(joined([(plane, image)]), joined(tau))

    def records(self, ledger: Ledger, piece: int) -> list[PlaneRecord]:
        """On rank 0: one for each component of a finished piece."""
        return ledger.records[piece]

    def describe(self, ledger: Ledger) -> Method:
        """On rank 0: how it went about its work."""
        options = self.options
        return Method(options.workers, self._layout.partition.grid, options.overlap or (), options.projection)
