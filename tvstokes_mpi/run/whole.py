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

from tvstokes_mpi.estimate.faintness import dimmest, seems_faint
from tvstokes_mpi.estimate.noise import noises_in, patches_of
from tvstokes_mpi.estimate.settings import Estimator
from tvstokes_mpi.io.disk.digest import joined
from tvstokes_mpi.io.disk.passes import Passes
from tvstokes_mpi.io.image.cells import Groups
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.writing.conversion import Converter, may_be_counts, not_finite, rounding_moves_light
from tvstokes_mpi.io.writing.output import Chunking
from tvstokes_mpi.io.writing.sink import CellSink, Sink
from tvstokes_mpi.io.writing.verification import Digests, tau_planes
from tvstokes_mpi.model.record import PlaneRecord
from tvstokes_mpi.model.survey import Survey, combined
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.noise.spikes import without_spikes
from tvstokes_mpi.parallel.domain import Reader
from tvstokes_mpi.parallel.geometry import Place, split
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import decompose
from tvstokes_mpi.pipeline.deck import denoise_deck
from tvstokes_mpi.pipeline.pieces import Block, denoise_piece
from tvstokes_mpi.pipeline.plane_steps import PlaneSteps
from tvstokes_mpi.pipeline.settings import Settings, without_noise
from tvstokes_mpi.pipeline.solution import Solution
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.planning import batches
from tvstokes_mpi.planning.batches import Batching
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.pieces import Piece, channel_of, pieces_of
from tvstokes_mpi.planning.sizing import plane_shapes
from tvstokes_mpi.planning.work import Work
from tvstokes_mpi.planning.workers import planes_at_once
from tvstokes_mpi.progress import STEPS
from tvstokes_mpi.restart.checkpoints import Checkpoints
from tvstokes_mpi.restart.ledger import Finished, Ledger
from tvstokes_mpi.restart.piece_saver import Saver
from tvstokes_mpi.run.approach import Approach
from tvstokes_mpi.run.display import Display
from tvstokes_mpi.run.feeder import CellFeeder, Feeder
from tvstokes_mpi.run.intake import load_block, result_reader, sampler_of_block, with_data_range
from tvstokes_mpi.run.kept_noise import EarlierWork, models_as_begun
from tvstokes_mpi.run.results import CellPart, CellResults, PlaneResults, Results, SolvedPiece
from tvstokes_mpi.run.sharing import Shared, shared_models
from tvstokes_mpi.run.warmup import warm_up
from tvstokes_mpi.solvers.driver import RunningStep, Stepwise
from tvstokes_mpi.system.machine import reuse_freed_memory
from tvstokes_mpi.system.threads import ALONE, Threads
from tvstokes_mpi.workspace import Workspace

T = TypeVar("T")


@dataclass(frozen=True)
class _Task:
    unit: int
    planes_before: int  # for the display


_Solve = Callable[[_Task, Stack, Saver], SolvedPiece]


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
        self._estimator = Estimator(with_data_range(options, stack))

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
        """Return a stack that has this rank's block of these planes. A rank with nothing to do asks for none."""
        return self._feeder.fetch(Place(planes, self._subdomain.block) if planes else None)

    def is_faint(self) -> bool:
        """Return whether one of the dimmest planes holds just a few photons."""
        if not may_be_counts(self._stack, self.options):
            return False
        options = self.options
        for plane in dimmest(self._surveys):
            found = self._surveys[plane]
            stack = self._fetch([plane] if self._ranks.rank < self._team.size else None)
            answer = False
            with self._alone_or_together(), self._workspace() as workspace:
                if self._ranks.rank < self._team.size:
                    sample = sampler_of_block(self._load(stack, (plane,), found, workspace), options).sample()
                    (noise,) = noises_in(self._team, without_spikes(sample), options)
                    answer = seems_faint(noise, found)
            if self._ranks.share(answer):
                return True
        return False

    def _alone_or_together(self) -> AbstractContextManager[None]:
        """Guard the work on a piece. Where ranks have their own, they hear of each other's failures afterwards."""
        return self._ranks.together() if self._layout.teams > 1 else nullcontext()

    def solve(self, dtype: np.dtype[Any], sink: Sink | CellSink, ledger: Ledger, checkpoints: Checkpoints) -> None:
        """Solve and write every unit that rank 0's ledger does not have, and enter it there."""
        estimated = shared_models(self._stack, self.options, self._surveys, self._ranks, self._samples)
        earlier = EarlierWork(ledger, checkpoints.stopped_in())
        self.shared = models_as_begun(estimated, earlier, self.options, self._surveys, self._ranks, self._samples)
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
        return combined([self._surveys[plane] for plane in piece])

    def _own(self, turn: Sequence[T]) -> T | None:
        """Return this rank's item of a turn, in which each team takes one."""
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
                        with self._workspace() as workspace:
                            block = self._load(stack, pieces[own], self._found(pieces[own]), workspace)
                            sample, _ = patches_of(sampler_of_block(block, self.options), self.options)
                if own is not None and self._team.rank == 0:
                    yield own, sample

    def _tasks(self, ledger: Ledger, sink: Sink | CellSink) -> list[_Task]:
        """On rank 0: list the unfinished pieces. Those that share chunks follow each other."""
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
        """Solve the pieces in turns. In each turn all ranks solve one piece together, or each solves its own."""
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
                saver = Saver() if self._layout.teams > 1 else checkpoints.saver(task.unit, results.flush)
                solved = solve(task, stack, saver)
                unwritten = solved.unwritten
                if self._team.rank == 0:
                    finished.append(solved.finished)
        self._enter(turn, finished, unwritten, results)

    def _enter(self, turn: list[_Task], finished: list[Finished], unwritten: list[CellPart], results: Results) -> None:
        of_all = itertools.chain.from_iterable(self._ranks.collect_at_root(finished))
        results.enter([each.unit for each in turn], of_all, unwritten)

    def _in_decks(self, tasks: list[_Task], dtype: np.dtype[Any], results: Results) -> None:
        """Solve small planes in decks. Each rank has planes of its own, and solves those of several turns together."""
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
        with self._workspace() as workspace:
            pieces = [self.work.pieces[task.unit] for task, _ in fetched]
            blocks = []
            for piece, (_, stack) in zip(pieces, fetched, strict=True):
                blocks.append(self._load(stack, piece, self._found(piece), workspace))
            samplers = [sampler_of_block(block, self.options) for block in blocks]
            shared = [self.shared[channel_of(self._stack, piece)] for piece in pieces]
            settings = self._estimator.estimate_deck(samplers, shared)
            solutions = denoise_deck(blocks, settings, self._layout.deck)
            solved = []
            for (task, stack), block, solution in zip(fetched, blocks, solutions, strict=True):
                solved.append(self._write(dtype, results, task, stack, block, [solution]))
                self._display.iterating(task.planes_before, STEPS[-1], solution.record.tally.image)
        return solved

    def _one_for_each_thread(self, tasks: list[_Task], solve: _Solve, results: Results) -> None:
        entering = threading.Lock()

        def solve_and_enter(fetched: tuple[_Task, Stack]) -> None:
            task, stack = fetched
            solved = solve(task, stack, Saver())
            with entering:
                results.enter([task.unit], [solved.finished], solved.unwritten)

        self._threads.map(solve_and_enter, ((task, self._fetch(self.work.pieces[task.unit])) for task in tasks))

    @contextmanager
    def _workspace(self) -> Iterator[Workspace]:
        """Lend one that no other thread uses, and take back all planes that it has handed out meanwhile."""
        workspace = self._workspaces.pop()
        try:
            with workspace.scope():
                yield workspace
        finally:
            self._workspaces.append(workspace)

    def _load(self, stack: Stack, piece: Piece, found: Survey, workspace: Workspace) -> Block:
        steps = PlaneSteps(self._subdomain, self.options, workspace, found.offset, found.scale)
        return load_block(stack, piece, found, steps)

    def _estimate(self, piece: Piece, block: Block, begun: Settings | None = None) -> Settings:
        if self._stack.is_alpha(piece[0]):
            return without_noise()
        shared = self.shared[channel_of(self._stack, piece)]
        return self._estimator.estimate(sampler_of_block(block, self.options), shared, begun)

    def _solve_piece(
        self, dtype: np.dtype[Any], results: Results, task: _Task, stack: Stack, saver: Saver
    ) -> SolvedPiece:
        piece = self.work.pieces[task.unit]
        found = self._found(piece)
        if saver.earlier:
            found = replace(found, offset=saver.earlier.offset)
        with self._workspace() as workspace:
            block = self._load(stack, piece, found, workspace)
            settings = self._estimate(piece, block, saver.begun_settings())
            work = Stepwise(denoise_piece(block, settings, saver))
            plane = task.planes_before
            for step in work:
                self._take_up(step, saver)
                step.advance()
                while not step.is_finished:
                    self._threads.check_for_failure()
                    self._display.iterating(plane, step.name, step.progress)
                    saver.save_if_due(step, found.offset, settings)
                    step.advance()
                if step.name == STEPS[-1]:
                    plane += 1
            return self._write(dtype, results, task, stack, block, work.result)

    def _take_up(self, step: RunningStep, saver: Saver) -> None:
        saver.restore_step(step)
        if iterations := step.progress.iterations:
            self._display.say(f"resuming step {STEPS.index(step.name) + 1} from iteration {iterations}")

    def _write(
        self, dtype: np.dtype[Any], results: Results, task: _Task, stack: Stack, block: Block, solutions: list[Solution]
    ) -> SolvedPiece:
        planes = self.work.pieces[task.unit]
        converters = []
        readers = []
        for plane, solution in zip(planes, solutions, strict=True):
            read = result_reader(solution, stack, plane, self._subdomain.block)
            converters.append(self._converter(dtype, stack, plane, solution.record, read, block.found))
            readers.append(converters[-1].reader(read))
        image, unwritten = results.write(self._team, Place(planes, self._subdomain.block), readers)
        tau = self._write_tau(results, planes, solutions, block.steps)

        records = []
        for solution, converter in zip(solutions, converters, strict=True):
            clipped, failures = self._team.sum(np.array([converter.clipped, not converter.is_finite]))
            if failures:
                raise not_finite(stack, dtype)
            tally = replace(solution.record.tally, clipped=int(clipped), dithered=converter.dithers)
            records.append(replace(solution.record, tally=tally))
        return SolvedPiece(Finished(task.unit, Digests(image, tau), records=records), unwritten)

    def _converter(
        self, dtype: np.dtype[Any], stack: Stack, plane: int, record: PlaneRecord, read: Reader, of_piece: Survey
    ) -> Converter:
        converter = Converter(dtype, self.options, stack, plane, self._surveys[plane], self._subdomain.block)
        if dtype.kind != "f" and (record.parameters or record.noise.name == "poisson"):
            test = rounding_moves_light(self._stack, self.options, record.noise.name, of_piece)
            if test:
                converter.dithers = test(self._team, converter.known(read))
        return converter

    def _write_tau(self, results: Results, planes: Piece, solutions: list[Solution], steps: Steps) -> int:
        """Write the tangent field if it is to be saved, and return its digest."""
        if not self.options.save:
            return 0
        assert isinstance(results, PlaneResults)
        readers = itertools.chain.from_iterable(solution.tau for solution in solutions)
        shares = []
        for number, read in zip(tau_planes(planes), readers, strict=True):
            shares.append((number, results.write_plane(self._team, "tau", number, steps.field.block, read)))
        return joined(shares)

    def records(self, ledger: Ledger, piece: int) -> list[PlaneRecord]:
        """On rank 0: return a record for each component of a finished piece."""
        return ledger.records_of(piece)

    def describe(self, ledger: Ledger) -> Approach:
        """On rank 0: say for the report how the run was laid out."""
        options = self.options
        return Approach(options.workers, self._layout.partition.grid, options.overlap or (), options.projection)
