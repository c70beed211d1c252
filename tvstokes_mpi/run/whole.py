"""The exact solve: each piece is solved whole, by all ranks together, by one rank, or by one thread."""

import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tvstokes_mpi.io.disk.digest import joined
from tvstokes_mpi.io.disk.passes import Passes
from tvstokes_mpi.io.image.cells import Groups
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.writing.conversion import Converter, may_be_counts, not_finite, rounding_moves_light
from tvstokes_mpi.io.writing.output import Chunking
from tvstokes_mpi.io.writing.sink import CellSink, Sink
from tvstokes_mpi.io.writing.verification import Digests, tau_planes
from tvstokes_mpi.model.record import PlaneRecord
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.parallel.geometry import Place, split
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import decompose
from tvstokes_mpi.pipeline import intake
from tvstokes_mpi.pipeline.deck import SmallPlane, denoise_deck
from tvstokes_mpi.pipeline.hooks import Hooks
from tvstokes_mpi.pipeline.intake import Survey
from tvstokes_mpi.pipeline.planes import denoise_piece, dimmest, is_faint, sample_piece
from tvstokes_mpi.pipeline.solution import Solution
from tvstokes_mpi.pipeline.steps import OnStep, Steps, from_the_start
from tvstokes_mpi.planning import batches
from tvstokes_mpi.planning.batches import Batching
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.pieces import Piece, channel_of, pieces_of
from tvstokes_mpi.planning.sizing import plane_shapes
from tvstokes_mpi.planning.work import Work
from tvstokes_mpi.planning.workers import planes_at_once
from tvstokes_mpi.progress import STEPS, Progress
from tvstokes_mpi.restart.checkpoints import Checkpoints
from tvstokes_mpi.restart.ledger import Finished, Ledger
from tvstokes_mpi.run.approach import Approach
from tvstokes_mpi.run.display import Display
from tvstokes_mpi.run.feeder import CellFeeder, Feeder
from tvstokes_mpi.run.results import CellPart, CellResults, PlaneResults, Results, SolvedPiece
from tvstokes_mpi.run.sharing import Shared, shared_models
from tvstokes_mpi.run.warmup import warm_up
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.system.machine import reuse_freed_memory
from tvstokes_mpi.system.threads import ALONE, Threads
from tvstokes_mpi.workspace import Workspace

T = TypeVar("T")


@dataclass(frozen=True)
class _Task:
    unit: int
    planes_before: int  # for the display


_Solve = Callable[[_Task, Stack, Hooks], SolvedPiece]


def _chopped(items: list[T], size: int) -> list[list[T]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _in_stretches(units: list[int], teams: int) -> list[int]:
    """Order units so that each team, which takes one in each turn, gets consecutive ones: one range of the output."""
    stretches = [units[span.start : span.stop] for span in split(len(units), teams)]
    turns = itertools.zip_longest(*stretches)
    return [unit for unit in itertools.chain.from_iterable(turns) if unit is not None]


class WholeEngine:
    """Solves each piece whole. Creating one reserves its memory. That and the methods are collective."""

    tiles = None

    def __init__(
        self, stack: Stack, layout: Layout, surveys: list[Survey], passes: Passes, cleanup: ExitStack, display: Display
    ) -> None:
        self.options = options = layout.options
        self.work = Work(stack, pieces_of(stack, options))
        self.shared: Shared = []
        self._stack = stack
        self._layout = layout
        self._surveys = surveys
        self._ranks = ranks = passes.ranks
        self._display = display
        self._team = Ranks() if layout.teams > 1 else ranks
        self._subdomain = cleanup.enter_context(decompose(self._team, layout.partition, layout.halo))
        self._threads = Threads(options.workers)
        self._file_threads = passes.threads
        self._batching = Batching()
        self._feeder = Feeder(stack)

        if options.memory is None:
            reuse_freed_memory()
        at_once = planes_at_once(layout, stack, ranks.size)
        within_plane = self._threads if at_once == 1 else ALONE
        self._workspaces = [Workspace(options.precision, options.scratch, within_plane) for _ in range(at_once)]
        with ranks.together():
            for workspace in self._workspaces:
                workspace.reserve(plane_shapes(layout, self._team.rank))

    def plan_batches(self, chunking: Chunking | None) -> Batching:
        """Choose how it reads and writes, for an output with these chunks."""
        self._batching = batches.for_whole_solve(self._layout, self._stack, chunking, self._layout.batch_room)
        self._feeder = Feeder(self._stack)
        if self._batching.read:
            cells = batches.input_cells(self._stack, self.options, self._batching.read)
            self._feeder = CellFeeder(self._stack, cells, self._ranks, self._file_threads)
        return self._batching

    def _fetch(self, planes: Sequence[int] | None) -> Stack:
        """A stack that has this rank's block of these planes. A rank with nothing to do asks for none."""
        return self._feeder.fetch(Place(planes, self._subdomain.block) if planes else None)

    def is_faint(self) -> bool:
        """Whether one of the dimmest planes holds just a few photons."""
        if not may_be_counts(self._stack, self.options):
            return False
        for plane in dimmest(self._surveys):
            found = self._surveys[plane]
            stack = self._fetch([plane] if self._ranks.rank < self._team.size else None)
            answer = False
            with self._alone_or_together(), self._steps(found) as steps:
                if self._ranks.rank < self._team.size:
                    answer = is_faint(stack, plane, found, steps)
            if self._ranks.share(answer):
                return True
        return False

    def _alone_or_together(self) -> AbstractContextManager[None]:
        """For work on a piece. Where ranks have their own, they hear of each other's failures afterwards."""
        return self._ranks.together() if self._layout.teams > 1 else nullcontext()

    def solve(self, dtype: np.dtype[Any], sink: Sink | CellSink, ledger: Ledger, checkpoints: Checkpoints) -> None:
        """Solve and write every unit that rank 0's ledger does not have, and enter it there."""
        self.shared = shared_models(self._stack, self.options, self._surveys, self._ranks, self._samples)
        tasks = self._ranks.share(self._tasks(ledger, sink))
        if tasks:
            warm_up(self._ranks, self.options, with_decks=self._layout.deck > 1)
            self._display.begin(tasks[0].planes_before)
        results: Results
        if isinstance(sink, CellSink):
            cells = batches.cells_of(self._stack, self.options, sink.cell, dtype.itemsize)
            units = [task.unit for task in tasks]
            results = CellResults(sink, cells, ledger, units, self._ranks, self._file_threads)
            if not self._batching.is_direct:  # an earlier run with more memory has begun this stage
                results.holds_cells = False
        else:
            results = PlaneResults(sink, ledger)
        solve_piece = partial(self._solve_piece, dtype, results)
        if len(self._workspaces) > 1:
            self._one_for_each_thread(tasks, solve_piece, results)
        elif self._layout.deck > 1 and not self._stack.description.alpha:
            self._in_decks(tasks, dtype, results)
        else:
            self._in_turns(tasks, solve_piece, results, checkpoints)
        self._workspaces.clear()  # so that finishing the output has its memory
        self._feeder.close()

    def _found(self, piece: Piece) -> Survey:
        return intake.combined([self._surveys[plane] for plane in piece])

    def _own(self, turn: Sequence[T]) -> T | None:
        """This rank's of what the teams take in a turn, one each."""
        number = self._ranks.rank // self._team.size
        return turn[number] if number < len(turn) else None

    def _samples(self, pieces: list[Piece]) -> Iterator[tuple[int, Sample]]:
        for _, in_group in itertools.groupby(range(len(pieces)), lambda n: self._feeder.group_of(pieces[n][0])):
            numbers = list(in_group)
            for start in range(0, len(numbers), self._layout.teams):
                own = self._own(numbers[start : start + self._layout.teams])
                stack = self._fetch(None if own is None else pieces[own])
                with self._alone_or_together():
                    if own is not None:
                        found = self._found(pieces[own])
                        with self._steps(found) as steps:
                            sample = sample_piece(stack, pieces[own], found, steps)
                if own is not None and self._team.rank == 0:
                    yield own, sample

    def _tasks(self, ledger: Ledger, sink: Sink | CellSink) -> list[_Task]:
        """On rank 0. Pieces that share chunks follow each other."""
        if self._ranks.rank > 0:
            return []
        units = list(ledger.unfinished())
        if not (isinstance(sink, CellSink) or self._batching.read):
            units = _in_stretches(units, self._layout.teams)
        ones = (1,) * len(self._stack.axes.shape)
        written = self._stack.axes.depths_of(sink.cell) if isinstance(sink, CellSink) else ones
        for depths in (written, batches.covering(written, self._batching.read or ones)):
            if math.prod(depths) > 1:
                groups = Groups(self._stack.axes, batches.with_whole_pieces(depths, self._stack, self.options))
                keys = {unit: groups.group_of(self.work.pieces[unit][0]) for unit in units}
                units.sort(key=keys.__getitem__)
        planes, _ = self.work.in_words(ledger.values, ledger.count)
        tasks = []
        for unit in units:
            tasks.append(_Task(unit, planes))
            planes += len(self.work.pieces[unit])
        return tasks

    def _in_turns(self, tasks: list[_Task], solve: _Solve, results: Results, checkpoints: Checkpoints) -> None:
        """In each turn all ranks solve one piece together, or each solves its own."""
        for number, turn in enumerate(_chopped(tasks, self._layout.teams)):
            if number > 0:
                checkpoints.between_units(results.flush)
            self._take_turn(turn, solve, results, checkpoints)

    def _take_turn(self, turn: list[_Task], solve: _Solve, results: Results, checkpoints: Checkpoints) -> None:
        task = self._own(turn)
        stack = self._fetch(self.work.pieces[task.unit] if task else None)
        finished = []
        unwritten = []
        with self._alone_or_together():
            if task:
                hooks = Hooks() if self._layout.teams > 1 else checkpoints.hooks(task.unit, results.flush)
                solved = solve(task, stack, hooks)
                unwritten = solved.unwritten
                if self._team.rank == 0:
                    finished.append(solved.finished)
        self._enter(turn, finished, unwritten, results)

    def _enter(self, turn: list[_Task], finished: list[Finished], unwritten: list[CellPart], results: Results) -> None:
        of_all = itertools.chain.from_iterable(self._ranks.collect_at_root(finished))
        results.enter([each.unit for each in turn], of_all, unwritten)

    def _in_decks(self, tasks: list[_Task], dtype: np.dtype[Any], results: Results) -> None:
        """Each rank has planes of its own, and solves those of several turns together."""
        turns = _chopped(tasks, self._layout.teams)
        for some_turns in _chopped(turns, self._layout.deck):
            fetched = []
            for turn in some_turns:
                task = self._own(turn)
                stack = self._fetch(self.work.pieces[task.unit] if task else None)
                if task:
                    fetched.append((task, stack))
            with self._alone_or_together():
                solved = self._solve_deck(fetched, dtype, results)
            for turn, own in itertools.zip_longest(some_turns, solved):
                if own:
                    self._enter(turn, [own.finished], own.unwritten, results)
                else:
                    self._enter(turn, [], [], results)

    def _solve_deck(
        self, fetched: list[tuple[_Task, Stack]], dtype: np.dtype[Any], results: Results
    ) -> list[SolvedPiece]:
        (workspace,) = self._workspaces
        with workspace.scope():
            planes = []
            for task, stack in fetched:
                piece = self.work.pieces[task.unit]
                found = self._found(piece)
                steps = Steps(self._subdomain, self.options, workspace, found.offset, found.scale)
                planes.append(SmallPlane(stack, piece[0], found, steps, self.shared[channel_of(stack, piece)]))
            solutions = denoise_deck(planes, self._layout.deck)
            solved = []
            for (task, stack), plane, solution in zip(fetched, planes, solutions, strict=True):
                solved.append(self._write(dtype, results, task, stack, plane.found, plane.steps, [solution]))
                self._display.iterating(task.planes_before, STEPS[-1], solution.record.tally.image)
        return solved

    def _one_for_each_thread(self, tasks: list[_Task], solve: _Solve, results: Results) -> None:
        entering = threading.Lock()

        def solve_and_enter(fetched: tuple[_Task, Stack]) -> None:
            task, stack = fetched
            solved = solve(task, stack, Hooks())
            with entering:
                results.enter([task.unit], [solved.finished], solved.unwritten)

        self._threads.map(solve_and_enter, ((task, self._fetch(self.work.pieces[task.unit])) for task in tasks))

    @contextmanager
    def _steps(self, found: Survey, on_step: OnStep = from_the_start) -> Iterator[Steps]:
        workspace = self._workspaces.pop()
        try:
            with workspace.scope():
                yield Steps(self._subdomain, self.options, workspace, found.offset, found.scale, on_step)
        finally:
            self._workspaces.append(workspace)

    def _solve_piece(
        self, dtype: np.dtype[Any], results: Results, task: _Task, stack: Stack, hooks: Hooks
    ) -> SolvedPiece:
        planes = self.work.pieces[task.unit]
        found = self._found(planes)
        offset = hooks.known_offset()
        if offset is not None:
            found = replace(found, offset=offset)

        with self._steps(found, self._follower(task, hooks)) as steps:
            shared = self.shared[channel_of(stack, planes)]
            solutions = denoise_piece(stack, planes, found, steps, hooks, shared)
            return self._write(dtype, results, task, stack, found, steps, solutions)

    def _write(
        self,
        dtype: np.dtype[Any],
        results: Results,
        task: _Task,
        stack: Stack,
        found: Survey,
        steps: Steps,
        solutions: list[Solution],
    ) -> SolvedPiece:
        planes = self.work.pieces[task.unit]
        converters = []
        readers = []
        for plane, solution in zip(planes, solutions, strict=True):
            converters.append(self._converter(dtype, stack, plane, solution, found))
            readers.append(converters[-1].reader(solution.image))
        image, unwritten = results.write(self._team, Place(planes, self._subdomain.block), readers)
        tau = self._write_tau(results, planes, solutions, steps)

        records = []
        for solution, converter in zip(solutions, converters, strict=True):
            clipped, failures = self._team.sum(np.array([converter.clipped, not converter.is_finite]))
            if failures:
                raise not_finite(stack, dtype)
            tally = replace(solution.record.tally, clipped=int(clipped), dithered=converter.dithers)
            records.append(replace(solution.record, tally=tally))
        return SolvedPiece(Finished(task.unit, Digests(image, tau), records=records), unwritten)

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

    def _converter(
        self, dtype: np.dtype[Any], stack: Stack, plane: int, solution: Solution, of_piece: Survey
    ) -> Converter:
        converter = Converter(dtype, stack, plane, self._surveys[plane], self._subdomain.block)
        record = solution.record
        if dtype.kind != "f" and (record.parameters or record.noise.name == "poisson"):
            test = rounding_moves_light(self._stack, self.options, record.noise.name, of_piece)
            if test:
                converter.dithers = test(self._team, converter.known(solution.image))
        return converter

    def _write_tau(self, results: Results, planes: Piece, solutions: list[Solution], steps: Steps) -> int:
        """Returns its digest."""
        if not self.options.save:
            return 0
        assert isinstance(results, PlaneResults)
        readers = itertools.chain.from_iterable(solution.tau for solution in solutions)
        shares = []
        for number, read in zip(tau_planes(planes), readers, strict=True):
            shares.append((number, results.write_plane(self._team, "tau", number, steps.extended.block, read)))
        return joined(shares)

    def records(self, ledger: Ledger, piece: int) -> list[PlaneRecord]:
        """On rank 0: one for each component of a finished piece."""
        return ledger.records_of(piece)

    def describe(self, ledger: Ledger) -> Approach:
        """On rank 0: how it went about its work."""
        options = self.options
        return Approach(options.workers, self._layout.partition.grid, options.overlap or (), options.projection)
