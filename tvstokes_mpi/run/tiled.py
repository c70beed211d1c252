"""A run in overlapping tiles, which the ranks take as they become free."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.packing import Destination
from tvstokes_mpi.io.reading.unpacking import depth_of, unpack
from tvstokes_mpi.machine import give_back_memory
from tvstokes_mpi.model.record import record
from tvstokes_mpi.noise.colour import COMPONENTS
from tvstokes_mpi.parallel.dealer import Dealer
from tvstokes_mpi.parallel.geometry import Box, Partition
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Reader, Subdomain, alone
from tvstokes_mpi.plane import intake
from tvstokes_mpi.plane.conversion import Converter
from tvstokes_mpi.plane.pipeline import seems_faint
from tvstokes_mpi.planning.pieces import pieces_of, weights_of
from tvstokes_mpi.planning.strategy import Budget
from tvstokes_mpi.planning.tiling import Tiling, frame_planes
from tvstokes_mpi.report import STEPS, summed_steps
from tvstokes_mpi.restart.moments import Finished, Restart
from tvstokes_mpi.run.surveyed import MOST_ASKED, Sink, Surveyed
from tvstokes_mpi.run.warmup import warm_up
from tvstokes_mpi.threads import Threads
from tvstokes_mpi.tiles.seams import Seams
from tvstokes_mpi.tiles.settings import Settings, choose_settings
from tvstokes_mpi.tiles.tile import TiledPiece, denoise_tile
from tvstokes_mpi.workspace import Workspace

_MOST_DECODINGS = 2  # of a chunk, in the mean, above which the input is unpacked first
_MOST_FOR_SAMPLES = 4  # threads
_MEASURES = ("iterations", "gap", "converged", "seconds", "energy")


class TiledRun(Surveyed):
    """Its units of work are the tiles of all bodies. `site` and `spared` are as for `unpack`."""

    def __init__(
        self,
        budget: Budget,
        ranks: Ranks,
        check_for_signal: Callable[[], None] | None,
        site: Destination | None,
        spared: int,
    ) -> None:
        stack, options = budget.stack, budget.options
        self._budget, self._weights = budget, weights_of(stack, options)
        self._pieces = pieces_of(stack, options)
        flat = [(*[1] * options.volume, *chunks[-2:]) for chunks in budget.input_chunks()]  # planes are read singly
        is_wasteful = flat and depth_of(stack) * budget.cut().decodings(flat[0]) > _MOST_DECODINGS
        if is_wasteful and not (site and unpack(stack, site, spared)):
            stack.stored.cautions.append(
                f"with no disk space to unpack {stack.name}, its chunks are decoded many times"
            )
        surveyor = alone(stack.shape)
        if stack.axes.count < ranks.size <= stack.shape[0]:
            surveyor = Subdomain(ranks, (ranks, Ranks()), Partition.even(stack.shape, (ranks.size, 1)), (0, 0))
        super().__init__(stack, options, ranks, surveyor, check_for_signal)
        self._check_for_signal, self.place = check_for_signal or (lambda: None), self._place

    def settle(self, stored: dict[str, Any]) -> dict[str, Any]:
        ranks, found = self._ranks, [intake.combined([self.surveys[n] for n in piece]) for piece in self._pieces]
        warm_up(ranks, self._options)
        if stored:
            settings = [Settings.from_stored(each) for each in stored["settings"]]
            shape, core, margin, step = stored["tiles"]
            self._tiling = self._budget.checked(Tiling(tuple(shape), tuple(core), tuple(margin), step))
        else:
            settings = self._settings(found)
            has_photons = any(each.noises[0].photons for each in settings)
            self._tiling = self._budget.cut(max(each.reach for each in settings), has_photons)
        self._bodies, cut = list(map(TiledPiece, self._pieces, found, settings)), self._tiling
        return stored or {
            "tiles": [cut.shape, cut.core, cut.margin, cut.step],
            "settings": [s.stored() for s in settings],
        }

    def _settings(self, found: list[intake.Survey]) -> list[Settings]:
        """Each rank takes some bodies, or all work on each."""
        ranks, mine, threads = (
            self._ranks,
            {},
            Threads(min(self._budget.workers(self._budget.cut()), _MOST_FOR_SAMPLES)),
        )
        team = Ranks() if len(found) >= ranks.size else ranks
        for first in range(0, len(found), ranks.size // team.size):
            with ranks.together():
                self._check_for_signal()
            with self._in_step(team):
                if (n := first + ranks.rank // team.size) < len(found):
                    mine[n] = choose_settings(
                        team, self._stack, self._pieces[n], found[n], self._options, self._weights, threads
                    )
        merged = {n: each for part in ranks.collect(mine) for n, each in part.items()}
        return [merged[n] for n in range(len(found))]

    def is_faint(self) -> bool:
        dim = sorted((body for body in self._bodies if body.found.is_dim), key=lambda body: body.found.bright)
        return self._may_be_counts and any(
            seems_faint(body.settings.noises[0], body.found) for body in dim[:MOST_ASKED]
        )

    def units(self) -> list[Sequence[int]]:
        return [(n,) for n in range(len(self._bodies) * self._tiling.count)]

    def _place(self, unit: int) -> tuple[Sequence[int], Box]:
        body, tile = divmod(unit, self._tiling.count)
        core, planes = self._tiling.spans(tile)[0], self._bodies[body].planes
        return planes[core[0].start : core[0].stop] if self._options.volume else planes, Box(*core[-2:])

    def solve(
        self, dtype: np.dtype[Any], sink: Sink, restart: Restart, finished: dict[int, Finished]
    ) -> dict[str, Any]:
        ranks, cut, total = self._ranks, self._tiling, len(self._bodies) * self._tiling.count
        self.display.tiling(cut, total, self._weights, self._budget.reason)
        if self._options.memory:
            give_back_memory()
        workspace = Workspace(self._options.precision, threads=Threads(self._budget.workers(cut)))
        self._seams = Seams(cut, len(self._bodies))
        workspace.reserve(frame_planes(cut.largest_frame, self._options))
        self.display.begin(len(finished))
        while left := [unit for unit in range(total) if unit not in finished]:
            done, dealer, failure = {}, ranks.dealer(len(left), restart.wants_pause), None
            try:
                for n in dealer:
                    self.display.at_tile(len(finished) + max(dealer.dealt - ranks.size, 0), total)
                    with workspace.scope():
                        done[left[n]] = self._tile(left[n], dtype, sink, workspace, dealer)
            except InputError as error:
                failure = str(error)
            dealer.close()
            for part in ranks.collect(done):
                finished |= part
            with ranks.together():
                if failure:
                    raise InputError(failure)
            if len(finished) < total:
                restart.between_pieces(finished)
        return self._tiled_report(finished, dtype)

    def _tile(self, unit: int, dtype: np.dtype[Any], sink: Sink, workspace: Workspace, dealer: Dealer) -> Finished:
        body, (core, frame) = self._bodies[unit // self._tiling.count], self._tiling.spans(unit % self._tiling.count)
        readers, records = denoise_tile(
            self._stack,
            body,
            core,
            frame,
            self._options,
            self._weights,
            workspace,
            lambda step: dealer.poll(step == STEPS[1]),
        )
        (planes, box), converters = self._place(unit), []

        def converted() -> Iterator[tuple[int, Reader]]:
            for plane in planes:
                converter = Converter(dtype, self._stack, plane, self.surveys[plane], box)
                converter.dithers = body.settings.dithers and dtype.kind != "f"
                converters.append(converter)
                yield plane, converter.reader(readers[plane])
                dealer.poll(nearly_done=True)

        digest = sink.write_tile(box, converted())
        clipped = [converter.clipped for converter in converters]
        about = {
            "steps": [[each["steps"][step][name] for step in STEPS for name in _MEASURES] for each in records],
            "clipped": [sum(clipped)] if self._options.volume else clipped,
            "removed": [each["hot_pixels_removed"] for each in records],
            "seams": self._seams.sample(unit, list(readers.values()), frame[0].start if self._options.volume else 0),
        }
        if unit % self._tiling.count == 0:
            about["checks"] = [[each["steps"][step]["checks"] for step in STEPS] for each in records]
        return Finished(about, [digest])

    def _tiled_report(self, finished: dict[int, Finished], dtype: np.dtype[Any]) -> dict[str, Any]:
        cut, options, by_plane = self._tiling, self._options, {}
        for number, body in enumerate(self._bodies):
            tiles = [finished[number * cut.count + n].record for n in range(cut.count)]
            for n, (noise, parameters) in enumerate(zip(body.settings.noises, body.settings.parameters, strict=True)):
                rows = np.reshape(
                    np.array([tile["steps"][n] for tile in tiles], object), (-1, len(STEPS), len(_MEASURES))
                )
                steps = {
                    step: summed_steps([dict(zip(_MEASURES, row, strict=True)) for row in rows[:, s]])
                    | {"checks": tiles[0]["checks"][n][s]}
                    for s, step in enumerate(STEPS)
                }
                about: dict[str, Any] = record(options, noise, parameters) | {
                    "steps": steps,
                    "seconds": sum(each["seconds"] for each in steps.values()),
                }
                about |= {
                    "clipped": sum(tile["clipped"][n] for tile in tiles),
                    "dithered": body.settings.dithers and dtype.kind != "f",
                }
                about |= {"hot_pixels_removed": sum(tile["removed"][n] for tile in tiles)}
                about |= {"component": COMPONENTS[n]} if len(body.settings.noises) > 1 else {}
                about["parameters"] |= (
                    {"volume": True, "spacing": [1 / w for w in self._weights]} if options.volume else {}
                )
                by_plane[body.planes[n]] = about
        sigmas = [body.settings.noises[0].sigma for body in self._bodies]
        seam = self._seams.worst((each.record["seams"] for each in finished.values()), sigmas)
        gap = max(each["steps"][step]["gap"] for each in by_plane.values() for step in STEPS)
        tiles_report = {
            "shape": list(cut.core),
            "margin": list(cut.margin),
            "count": len(finished),
            "gap": gap,
            "seam": seam,
        }
        how: dict[str, Any] = {"grid": [1, 1], "overlap": [], "projection": "block-dct", "tiles": tiles_report}
        how["workers"] = self._budget.workers(cut)
        return self._report([by_plane[plane] for plane in sorted(by_plane)], dtype, how)
