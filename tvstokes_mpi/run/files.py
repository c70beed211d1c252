"""A run from file to file."""

import io
import json
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi import signals
from tvstokes_mpi.blas import with_one_blas_thread
from tvstokes_mpi.errors import AlreadyDone, Checkpointed, InputError
from tvstokes_mpi.io.disk.packing import Destination
from tvstokes_mpi.io.disk.room import check_quota, check_room
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.reading.agreement import check_same_form, check_same_pixels
from tvstokes_mpi.io.reading.source import open_stack
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.io.writing.publishing import real
from tvstokes_mpi.machine import give_back_memory
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.pieces import with_colour_settled
from tvstokes_mpi.planning.sizing import checkpoint_bytes
from tvstokes_mpi.planning.strategy import decide
from tvstokes_mpi.restart import ledger, migration
from tvstokes_mpi.restart.checkpoints import Checkpoints
from tvstokes_mpi.restart.moments import Finished, Restart
from tvstokes_mpi.run import preview
from tvstokes_mpi.run.delivery import RECEIPT, STANDARD_OUTPUT, Delivery
from tvstokes_mpi.run.surveyed import Surveyed
from tvstokes_mpi.run.tiled import TiledRun
from tvstokes_mpi.run.warmup import own_bytes, warm_up_digest
from tvstokes_mpi.run.whole import Run

_UNPACKED = "unpacked"


@with_one_blas_thread
def run_files(source: Path, target: str, options: Options, ranks: Ranks) -> dict[str, Any]:
    """Collective: everything that can be refused is refused before the solve, the quick checks first."""
    with ExitStack() as cleanup:
        if options.checkpoint:
            cleanup.enter_context(signals.listening())
        saved = migration.saved_header(options, ranks)
        options = migration.as_begun(options, saved)
        with ranks.together(naming=True):
            stack = open_stack(source, options, cleanup)
        check_same_form(stack, ranks)
        job = _Job(stack, target, options, saved, ranks, cleanup)
        run = job.survey(cleanup)
        dtype = run.result_type(job.output.dtype)
        if job.output.may_widen and run.is_faint():
            dtype = run.result_type(None)
            run.display.say(f"these counts are too low for whole numbers to hold the result, so it will be {dtype}")
        report = job.finish(run, dtype, job.take_up(run, dtype))
        if ranks.rank == 0 and options.report == STANDARD_OUTPUT:
            sys.stdout.write(_encoded(report).decode())
        run.warn(report)
        run.display.say(f"wrote {target} as {dtype}")
        return report


def _encoded(report: dict[str, Any]) -> bytes:
    """Piece by piece, as `json.dumps` would hold several times as much for a long stack."""
    text = io.BytesIO()
    text.writelines(piece.encode() for piece in json.JSONEncoder(indent=2).iterencode(report))
    text.write(b"\n")
    return text.getvalue()


class _Job:
    """Creating one makes the quick checks and claims the output and the checkpoint. All here is collective."""

    def __init__(
        self, stack: Stack, name: str, options: Options, saved: dict[str, Any], ranks: Ranks, cleanup: ExitStack
    ) -> None:
        self._target = target = Path(name)
        self._stack, self._saved, self._ranks = stack, saved, ranks
        with ranks.together():
            options = with_colour_settled(options, stack)
            self.output = Output(target, stack, options, ranks, is_folder=name.endswith("/"))
            if options.preview:
                preview.check(options.preview)
        was_tiled = bool(saved.get("shared")) if saved.get("planes") or saved.get("current") else None
        self._plan = decide(stack, options, ranks, own_bytes(ranks, options), was_tiled=was_tiled)
        self._options = options = self._plan.options
        command = ledger.command_mark(stack, options)
        self._delivery = Delivery(self.output.writer, options, command, ranks)
        self.output.take(cleanup)
        self._checkpoints = (
            Checkpoints(self._saved, stack, options, ranks, self.output, cleanup) if options.checkpoint else None
        )
        self._restart = self._checkpoints or Restart()
        self._ledger = ledger.Ledger(self.output.claim, target, command, ranks)
        with ranks.together():
            if ranks.rank == 0 and not self._delivery.seems_done:
                self._check_room()

    def _check_room(self) -> None:
        folder, checkpoint = real(self._target).parent, self._options.checkpoint
        needs = [(folder, self.output.disk_bytes() - self.output.held_bytes(), "the output")]
        if checkpoint and isinstance(self._plan, Layout) and not self._ledger.is_complete:
            size = checkpoint_bytes(self._plan) * (1 if checkpoint.exists() else 2)
            needs.append((real(checkpoint).parent, size, "checkpoints"))
            if folder.stat().st_dev == needs[1][0].stat().st_dev:
                needs.append((folder, needs[0][1] + needs[1][1], "the output and checkpoints"))
        for check in (check_room, check_quota):
            for need in needs:
                check(*need)

    def survey(self, cleanup: ExitStack) -> Surveyed:
        """The first pass over the pixels, and all that is settled before the solve."""
        warm_up_digest(self._ranks)
        try:
            check_same_pixels(self._stack, self._ranks, self._restart.check_for_signal)
            run = self._begun(cleanup)
            cleanup.callback(run.display.clear)
            self._pixels = ledger.pixel_mark([found.digest for found in run.surveys])
            self._refuse_if_done()
            # As it would come back from a file, so that the two can be compared.
            self._shared = json.loads(
                json.dumps(run.settle(self._ledger.shared(self._pixels) or self._saved.get("shared", {})))
            )
        except Checkpointed:
            assert self._checkpoints
            self._checkpoints.write_blank()
            raise
        return run

    def _begun(self, cleanup: ExitStack) -> Surveyed:
        check_for_signal, claim = self._restart.check_for_signal, self.output.claim
        if isinstance(self._plan, Layout):
            return Run(self._stack, self._plan, self._ranks, cleanup, check_for_signal)
        if self._ranks.rank == 0:
            for path in claim.folder.glob(f"{_UNPACKED}-*"):
                path.unlink(missing_ok=True)
            cleanup.callback(claim.file(_UNPACKED).unlink, missing_ok=True)
        site = Destination(self._ranks, claim.file(_UNPACKED), self._target, check_for_signal)
        spared = self._ranks.share(self._ranks.rank == 0 and self.output.disk_bytes() - self.output.held_bytes())
        return TiledRun(self._plan, self._ranks, check_for_signal, site, spared)

    def _refuse_if_done(self) -> None:
        if self._checkpoints:
            self._checkpoints.check_pixels(self._pixels)
        if self._delivery.is_done(self._pixels):
            self._tidy_up()
            raise AlreadyDone(f"the output {self._target} exists, and is what an earlier run of this command made")

    def take_up(self, run: Surveyed, dtype: np.dtype[Any]) -> dict[int, Finished]:
        """Prepare the hidden output, and return the planes that earlier runs have left in it."""
        output, pieces, self.output.place = self.output, run.units(), run.place
        count, unit = sum(map(len, pieces)), "tiles" if run.place else "planes"
        if self._checkpoints:
            self._checkpoints.follow(pieces, self._shared)
        listed = self._checkpoints.finished_planes() if self._checkpoints else {}
        recorded = self._ledger.finished_planes(self._shared)
        digests = {plane: each.digests for plane, each in (listed | recorded).items() if each.digests}
        old = migration.old_files(self._saved)
        try:
            intact = output.prepare(
                dtype, digests, (ledger.NAME, RECEIPT, _UNPACKED, *old), self._restart.check_for_signal
            )
        finally:
            output.claim.keep = bool(digests or old)
        finished = {plane: each for plane, each in (listed | recorded).items() if plane in intact}
        if old:
            finished = migration.recover_planes(self._saved, listed, output, self._ranks) | finished
        finished = {n: finished[n] for piece in pieces if all(n in finished for n in piece) for n in piece}
        self._ledger.prepare(count, anew=not recorded)
        if self._checkpoints:
            self._checkpoints.take_up(finished, mid_plane=isinstance(self._plan, Layout) and self._plan.teams == 1)
        shape = " x ".join(map(str, self._stack.axes.shape))
        run.display.say(f"read {self._stack.name}: {shape}, {self._stack.dtype}")
        about, sizes = self._stack.description, self._stack.axes.shape
        if not self._options.volume and any(
            role == "Z" and size > 2 for role, size in zip(about.roles, sizes, strict=True)
        ):
            run.display.say(
                "the file has a z axis; --volume solves its slices together, which usually removes more noise"
            )
        if finished and (recorded or run.place):
            share = "all" if len(finished) == count else f"{len(finished)} {unit}"
            run.display.say(f"an earlier run has solved {share} of this image; going on from there")
        return finished

    def finish(self, run: Surveyed, dtype: np.dtype[Any], finished: dict[int, Finished]) -> dict[str, Any]:
        """Solve the rest, and deliver. After a failure, what is solved stays for the next run."""
        kept, not_kept = False, self.output.not_kept(dtype)
        if not_kept:
            run.display.say(f"{self._target} cannot keep: {', '.join(not_kept)}")
        try:
            report = run.solve(dtype, self.output, self._restart, finished)
            self._restart.release()
            if self._options.memory:
                give_back_memory()
            report["not_kept"], kept = not_kept, self._ledger.save(finished)
            digests = {plane: each.digests for plane, each in finished.items()}
            hidden = self.output.complete(report, digests, self._restart.check_for_signal)
            contents = {"report": _encoded(report)} if self._options.report and self._ranks.rank == 0 else {}
            if self._options.preview:
                views = preview.gather(self._ranks, self._stack, self.output.written(), self._options)
                contents |= {"preview": preview.draw(views, report)} if self._ranks.rank == 0 else {}
            self._delivery.deliver(self.output.claim, hidden, contents)
        except InputError as error:
            if finished and (kept or self._ledger.save(finished)) and self._ranks.share(self.output.is_staged()):
                raise InputError(f"{error}. What is solved is kept, and the same command goes on from there") from error
            raise
        self._tidy_up()
        return report

    def _tidy_up(self) -> None:
        if self._checkpoints:
            self._checkpoints.remove()
        self.output.claim.keep = False
