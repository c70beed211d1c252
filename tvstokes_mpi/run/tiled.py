"""The solve in overlapping tiles, which the ranks take as they become free."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.packing import Destination
from tvstokes_mpi.io.reading.unpacking import depth_of, unpack
from tvstokes_mpi.io.writing.sink import Sink
from tvstokes_mpi.io.writing.verification import Digests
from tvstokes_mpi.machine import give_back_memory
from tvstokes_mpi.model.record import PlaneRecord, Tally
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.parallel.dealer import Dealer
from tvstokes_mpi.parallel.geometry import chop
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Reader
from tvstokes_mpi.plane import intake
from tvstokes_mpi.plane.conversion import Converter, may_be_counts
from tvstokes_mpi.plane.intake import Survey
from tvstokes_mpi.plane.pipeline import dimmest, seems_faint
from tvstokes_mpi.planning.pieces import Piece, channel_of, pieces_of, weights_of
from tvstokes_mpi.planning.strategy import Budget
from tvstokes_mpi.planning.tiling import frame_planes
from tvstokes_mpi.planning.work import Work
from tvstokes_mpi.progress import STEPS
from tvstokes_mpi.restart.checkpoints import Checkpoints
from tvstokes_mpi.restart.ledger import Finished, Ledger
from tvstokes_mpi.run.display import Display
from tvstokes_mpi.run.method import Method
from tvstokes_mpi.run.sharing import shared_models
from tvstokes_mpi.threads import Threads
from tvstokes_mpi.tiles.seams import Seams
from tvstokes_mpi.tiles.settings import Settings, TilePlan, choose_settings, largest_block, reach_of, sample_piece
from tvstokes_mpi.tiles.tile import TiledPiece, denoise_tile
from tvstokes_mpi.workspace import Workspace

_MOST_DECODINGS = 2  # of a chunk, in the mean, above which the input is unpacked first
_MOST_FOR_SAMPLES = 4  # threads


def unpack_if_wasteful(budget: Budget, destination: Destination | None, keep_free: int = 0) -> None:
    """Collective: decode the input once, into a plain file, if the tiles would decode its chunks many times."""
    stack = budget.stack
    if not budget.input_chunks():
        return
    (chunks,) = budget.input_chunks()
    if budget.options.volume:  # its planes are read singly
        chunks = (1, *chunks[1:])
    if depth_of(stack) * budget.cut().decodings(chunks) <= _MOST_DECODINGS:
        return
    if destination is None or not unpack(stack, destination, keep_free):
        stack.stored.cautions.append(f"with no disk space to unpack {stack.name}, its chunks are decoded many times")


def plan_tiles(budget: Budget, surveys: list[Survey], ranks: Ranks, check_for_signal: Callable[[], None]) -> TilePlan:
    """Collective: the settings of each piece, and the tiles that suit them. Ranks take a piece each if they can."""
    stack, options = budget.stack, budget.options
    pieces = pieces_of(stack, options)
    weights = weights_of(stack, options)
    threads = Threads(min(budget.workers(budget.cut()), _MOST_FOR_SAMPLES))
    team = Ranks() if len(pieces) >= ranks.size else ranks
    teams = ranks.size // team.size

    def take_sample(piece: Piece, found: Survey) -> Sample:
        return sample_piece(team, stack, piece, found, options)[0]

    shared = shared_models(stack, options, surveys, ranks, team, take_sample)
    chosen: dict[int, Settings] = {}
    for turn in chop(range(len(pieces)), teams):
        with ranks.together():
            check_for_signal()
        with ranks.together() if teams > 1 else nullcontext():
            for n in turn[ranks.rank // team.size :: teams]:
                found = intake.combined([surveys[plane] for plane in pieces[n]])
                models = shared[channel_of(stack, pieces[n])]
                chosen[n] = choose_settings(team, stack, pieces[n], found, options, weights, threads, models)
    if teams > 1:
        for part in ranks.collect(chosen):
            chosen |= part
    settings = [chosen[n] for n in range(len(pieces))]
    has_transform = any(each.noises[0].transform for each in settings)
    return TilePlan(budget.cut(reach_of(settings), has_transform, largest_block(settings)), settings, shared)


class TiledEngine:
    """Its units of work are the tiles of all pieces. Its methods are as those of `WholeEngine`."""

    def __init__(self, budget: Budget, tiles: TilePlan, surveys: list[Survey], ranks: Ranks, display: Display) -> None:
        self.options = budget.options
        self.tiles = tiles
        self.shared = tiles.shared
        self.work = Work(budget.stack, pieces_of(budget.stack, budget.options), tiles.tiling)
        self._stack = budget.stack
        self._budget = budget
        self._surveys = surveys
        self._ranks = ranks
        self._display = display
        self._weights = weights_of(budget.stack, budget.options)
        self._seams = Seams(tiles.tiling, len(self.work.pieces))
        self._pieces = []
        for planes, settings in zip(self.work.pieces, tiles.settings, strict=True):
            found = intake.combined([surveys[plane] for plane in planes])
            self._pieces.append(TiledPiece(planes, found, settings))

    def is_faint(self) -> bool:
        if not may_be_counts(self._stack, self.options):
            return False
        surveys = [piece.found for piece in self._pieces]
        dim = [self._pieces[n] for n in dimmest(surveys)]
        return any(seems_faint(piece.settings.noises[0], piece.found) for piece in dim)

    def solve(self, dtype: np.dtype[Any], sink: Sink, ledger: Ledger, checkpoints: Checkpoints) -> None:
        tiling = self.tiles.tiling
        self._display.tiling(tiling, self.work.count, self._weights, self._budget.reason)
        if self.options.memory:
            give_back_memory()
        workspace = Workspace(self.options.precision, threads=Threads(self._budget.workers(tiling)))
        workspace.reserve(frame_planes(tiling.largest_frame, self.options))
        self._display.begin(ledger.count)

        units = ledger.unfinished()
        while True:
            dealer = self._ranks.dealer(units, ledger.add, checkpoints.is_due)
            failure = None
            try:
                for unit in dealer:
                    self._display.at_tile(ledger.count, self.work.count)
                    with workspace.scope():
                        dealer.hand_in(self._solve_tile(unit, dtype, sink, workspace, dealer))
            except InputError as error:
                failure = str(error)
            dealer.close()
            with self._ranks.together():
                if failure:
                    raise InputError(failure)
            if self._ranks.share(ledger.count == self.work.count):
                return
            checkpoints.between_units()

    def _solve_tile(
        self, unit: int, dtype: np.dtype[Any], sink: Sink, workspace: Workspace, dealer: Dealer[Finished]
    ) -> Finished:
        piece = self._pieces[self.work.piece_of(unit)]
        number = unit % self.work.per_piece
        core, frame = self.tiles.tiling.spans(number)

        def on_iteration(step: str) -> None:
            dealer.poll(nearly_done=step == STEPS[-1])

        readers, tallies = denoise_tile(
            self._stack, piece, core, frame, self.options, self._weights, workspace, on_iteration
        )
        place = self.work.place(unit)
        dithers = piece.settings.dithers and dtype.kind != "f"
        converters: list[Converter] = []

        def converted() -> Iterator[tuple[int, Reader]]:
            for plane in place.planes:
                converter = Converter(dtype, self._stack, plane, self._surveys[plane], place.box)
                converter.dithers = dithers
                converters.append(converter)
                yield plane, converter.reader(readers[plane])
                dealer.poll(nearly_done=True)

        digest = sink.write_tile(place.box, converted())
        clipped = [converter.clipped for converter in converters]
        if self.options.volume:
            clipped = [sum(clipped)]
        tallies = [replace(each, clipped=n, dithered=dithers) for each, n in zip(tallies, clipped, strict=True)]
        if number > 0:  # the report shows the course of the first tile alone
            tallies = list(map(_without_checks, tallies))

        first_slice = frame[0].start if self.options.volume else 0
        seams = self._seams.sample(unit, list(readers.values()), first_slice)
        return Finished(unit, Digests(digest), tallies=tallies, seams=seams)

    def records(self, ledger: Ledger, piece: int) -> list[PlaneRecord]:
        settings = self.tiles.settings[piece]
        return list(map(PlaneRecord, settings.noises, settings.parameters, ledger.tallies[piece]))

    def describe(self, ledger: Ledger) -> Method:
        tiling = self.tiles.tiling
        sigmas = [settings.noises[0].sigma for settings in self.tiles.settings]
        return Method(self._budget.workers(tiling), tiling=tiling, seam=self._seams.worst(ledger.seams, sigmas))


def _without_checks(tally: Tally) -> Tally:
    return replace(tally, tangent=replace(tally.tangent, checks=[]), image=replace(tally.image, checks=[]))
