"""The solve in overlapping tiles, which the ranks take as they become free."""

import itertools
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.estimate.faintness import dimmest, seems_faint
from tvstokes_mpi.io.disk.digest import MODULUS, digests_by_plane
from tvstokes_mpi.io.disk.passes import Passes
from tvstokes_mpi.io.image.cells import Groups
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.writing.conversion import Converter, may_be_counts, not_finite
from tvstokes_mpi.io.writing.output import Chunking
from tvstokes_mpi.io.writing.sink import CellSink, Sink
from tvstokes_mpi.io.writing.verification import Digests
from tvstokes_mpi.model.record import PlaneRecord, Tally
from tvstokes_mpi.model.survey import Survey, combined, missing_among
from tvstokes_mpi.parallel.dealer import Dealer, Draw, Task
from tvstokes_mpi.parallel.domain import Reader
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.parallel.shares import Shares
from tvstokes_mpi.planning.batches import Batching, with_whole_pieces
from tvstokes_mpi.planning.budget import Budget
from tvstokes_mpi.planning.pieces import pieces_of, weights_of
from tvstokes_mpi.planning.seams import Seams
from tvstokes_mpi.planning.tile_settings import TilePlan
from tvstokes_mpi.planning.tiling import frame_planes
from tvstokes_mpi.planning.work import Work
from tvstokes_mpi.progress import STEPS
from tvstokes_mpi.restart.checkpoints import Checkpoints
from tvstokes_mpi.restart.ledger import Finished, Ledger
from tvstokes_mpi.run.approach import Approach
from tvstokes_mpi.run.display import Display
from tvstokes_mpi.run.frames import FrameReader
from tvstokes_mpi.run.results import read_into
from tvstokes_mpi.run.tile import TiledPiece, denoise_tile
from tvstokes_mpi.solvers.driver import Stepwise
from tvstokes_mpi.system.machine import give_back_memory
from tvstokes_mpi.system.threads import Threads
from tvstokes_mpi.workspace import Array, Workspace

_WriteTile = Callable[[Box, Iterable[tuple[int, Reader]]], int]  # as `Sink.write_tile`


@dataclass(frozen=True)
class _Batch:
    """A rank's task, and all that it needs for it."""

    units: Task
    dtype: np.dtype[Any]
    sink: Sink | CellSink
    frames: FrameReader | None
    workspace: Workspace
    dealer: Dealer[Finished]


class TiledEngine:
    """Solves in tiles, which are its units of work. Its methods are as those of `WholeEngine`."""

    def __init__(
        self, budget: Budget, tiles: TilePlan, surveys: list[Survey], passes: Passes, display: Display
    ) -> None:
        self.options = budget.options
        self.tiles = tiles
        self.shared = tiles.shared
        self.work = Work(budget.stack, pieces_of(budget.stack, budget.options), tiles.tiling)
        self._stack = budget.stack
        self._budget = budget
        self._surveys = surveys
        self._ranks = passes.ranks
        self._file_threads = passes.threads
        self._batching = Batching()
        self._display = display
        self._weights = weights_of(budget.stack, budget.options)
        self._seams = Seams(tiles.tiling, len(self.work.pieces))
        self._pieces = []
        for planes, settings in zip(self.work.pieces, tiles.settings, strict=True):
            found = combined([surveys[plane] for plane in planes])
            self._pieces.append(TiledPiece(planes, found, settings))

    def plan_batches(self, chunking: Chunking | None) -> Batching:
        self._budget = replace(self._budget, chunking=chunking)
        self._batching = self._budget.batching(self.tiles.tiling)
        return self._batching

    def is_faint(self) -> bool:
        if not may_be_counts(self._stack, self.options):
            return False
        surveys = [piece.found for piece in self._pieces]
        dim = [self._pieces[n] for n in dimmest(surveys)]
        return any(seems_faint(piece.settings.noises[0], piece.found) for piece in dim)

    def solve(self, dtype: np.dtype[Any], sink: Sink | CellSink, ledger: Ledger, checkpoints: Checkpoints) -> None:
        tiling = self.tiles.tiling
        self._display.tiling(tiling, self.work.count, self._weights, self._budget.reason)
        if self.options.memory:
            give_back_memory()
        workspace = Workspace(self.options.precision, threads=Threads(self._budget.workers(tiling)))
        workspace.reserve(frame_planes(tiling.largest_frame, self.options))
        if self._stack.stored.keep_open and self.options.volume:
            self._stack.stored.keep_open(tiling.largest_frame[0])
        self._display.begin(ledger.count)

        draw = self._drawer(ledger, is_direct=isinstance(sink, CellSink))
        frames = self._frame_reader()
        while True:
            dealer = self._ranks.dealer(draw, ledger.add, checkpoints.is_due)
            failure = None
            try:
                for units in dealer:
                    self._display.at_tile(ledger.count, self.work.count)
                    self._solve_batch(_Batch(units, dtype, sink, frames, workspace, dealer))
            except InputError as error:
                failure = str(error)
            dealer.close()
            with self._ranks.together():
                if failure:
                    raise InputError(failure)
            if self._ranks.share(ledger.count == self.work.count):
                return
            checkpoints.between_units()

    def _frame_reader(self) -> FrameReader | None:
        if not self._batching.read:
            return None
        groups = Groups(self._stack.axes, with_whole_pieces(self._batching.read, self._stack, self.options))
        return FrameReader(self._stack, groups, self.tiles.tiling, self._file_threads)

    def _drawer(self, ledger: Ledger, is_direct: bool) -> Draw:
        """Return the function that draws tasks. A task is the same tile of all unfinished pieces that share chunks."""
        groups = Groups(self._stack.axes, self._budget.batch_depths(replace(self._batching, is_direct=is_direct)))
        pieces: list[list[int]] = [[] for _ in range(len(groups))]
        for number, planes in enumerate(self.work.pieces):
            pieces[groups.group_of(planes[0])].append(number)
        per_piece = self.work.per_piece
        shares = Shares(len(groups) * per_piece, self._ranks.size)

        def draw(rank: int) -> Task | None:
            while (task := shares.draw(rank)) is not None:
                group, tile = divmod(task, per_piece)
                units = [piece * per_piece + tile for piece in pieces[group]]
                if unfinished := [unit for unit in units if unit not in ledger]:
                    return unfinished
            return None

        return draw

    def _solve_batch(self, batch: _Batch) -> None:
        sink = batch.sink
        if not isinstance(sink, CellSink):
            for unit in batch.units:
                with batch.workspace.scope():
                    batch.dealer.hand_in(self._solve_tile(unit, batch, sink.write_tile))
            return
        places = list(map(self.work.place, batch.units))
        place = Place(sorted(itertools.chain.from_iterable(each.planes for each in places)), places[0].box)
        values = np.empty((len(place.planes), *place.box.shape), sink.dtype)

        def keep(box: Box, planes: Iterable[tuple[int, Reader]]) -> int:
            digest = 0
            for plane, read in planes:
                n = bisect_left(place.planes, plane)
                read_into(values[n : n + 1], [read], box)
                digest += sum(digests_by_plane(Place([plane], box), values[n : n + 1]))
            return digest % MODULUS

        finished = []
        for unit in batch.units:
            with batch.workspace.scope():
                finished.append(self._solve_tile(unit, batch, keep))
        sink.write(place, values, self._file_threads)
        for each in finished:
            batch.dealer.hand_in(each)

    def _solve_tile(self, unit: int, batch: _Batch, write: _WriteTile) -> Finished:
        piece = self._pieces[self.work.piece_of(unit)]
        number = unit % self.work.per_piece
        core = self.tiles.tiling.core_of(number)
        frame = self.tiles.tiling.frame_around(core)
        stack = self._stack
        if batch.frames:
            stack = batch.frames.stack_for(piece.planes[0], number)
        is_last = unit == batch.units[-1]
        work = Stepwise(denoise_tile(stack, piece, core, frame, self.options, self._weights, batch.workspace))
        for step in work:
            while not step.is_finished:
                step.advance()
                batch.dealer.poll(nearly_done=is_last and step.name == STEPS[-1])
        readers, tallies = work.result
        place = self.work.place(unit)
        dithers = piece.settings.dithers and batch.dtype.kind != "f"
        converters: list[Converter] = []

        def converted() -> Iterator[tuple[int, Reader]]:
            for plane in place.planes:
                converter = Converter(batch.dtype, self.options, stack, plane, self._surveys[plane], place.box)
                converter.dithers = dithers
                converters.append(converter)
                yield plane, converter.reader(readers[plane])
                batch.dealer.poll(nearly_done=is_last)

        digest = write(place.box, converted())
        if not all(converter.is_finite for converter in converters):
            raise not_finite(stack, batch.dtype)
        clipped = [converter.clipped for converter in converters]
        if self.options.volume:
            clipped = [sum(clipped)]
        tallies = [replace(each, clipped=n, dithered=dithers) for each, n in zip(tallies, clipped, strict=True)]
        if number > 0:  # the report shows the course of the first tile alone
            tallies = list(map(_without_checks, tallies))

        first_slice = frame[0].start if self.options.volume else 0
        if piece.found.missing:
            readers = {plane: partial(_known, stack, plane, read) for plane, read in readers.items()}
        seams = self._seams.sample(unit, list(readers.values()), first_slice)
        return Finished(unit, Digests(digest), tallies=tallies, seams=seams)

    def records(self, ledger: Ledger, piece: int) -> list[PlaneRecord]:
        settings = self.tiles.settings[piece]
        return list(map(PlaneRecord, settings.noises, settings.parameters, ledger.tallies[piece]))

    def describe(self, ledger: Ledger) -> Approach:
        tiling = self.tiles.tiling
        sigmas = [settings.noises[0].sigma for settings in self.tiles.settings]
        return Approach(self._budget.workers(tiling), tiling=tiling, seam=self._seams.worst(ledger.seams, sigmas))


def _known(stack: Stack, plane: int, read: Reader, box: Box) -> Array:
    """Return a box of a plane's result, with NaN for its missing pixels."""
    original = stack.read(plane, box)
    gaps = stack.gaps_in([plane], box, original[None])
    (is_missing,) = missing_among(original[None], gaps)
    return np.where(is_missing, np.nan, read(box))


def _without_checks(tally: Tally) -> Tally:
    return replace(tally, tangent=replace(tally.tangent, checks=[]), image=replace(tally.image, checks=[]))
