"""Phase 2: decide how to solve, make the quick checks, and claim the output and the checkpoint for this run."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from tvstokes_mpi.io.disk.caches import exists
from tvstokes_mpi.io.disk.passes import Passes
from tvstokes_mpi.io.disk.room import check_quota, check_room
from tvstokes_mpi.io.writing.claim import Claim
from tvstokes_mpi.io.writing.publishing import real
from tvstokes_mpi.planning.batches import Batching
from tvstokes_mpi.planning.budget import Budget
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.sizing import checkpoint_bytes, report_bytes
from tvstokes_mpi.planning.strategy import Plan, batching_of, decide, file_threads
from tvstokes_mpi.restart.bookmarks import Bookmarks
from tvstokes_mpi.restart.checkpoint_file import CheckpointFile
from tvstokes_mpi.restart.job import Job
from tvstokes_mpi.restart.journal import check_readable, journals_in
from tvstokes_mpi.restart.kept_work import ALL_SOLVED
from tvstokes_mpi.run.names import already_done, check_before_claiming, check_names, is_surely_done
from tvstokes_mpi.run.phases.opening import Opened
from tvstokes_mpi.run.room import fitting_plan
from tvstokes_mpi.system.threads import Threads


@dataclass(frozen=True)
class Planned(Opened):
    """A run that has its plan, and `options` as that has completed them. No pixel has been read yet."""

    plan: Plan
    batching: Batching  # as far as it can be foreseen
    job: Job
    published: set[str]  # the roles of the files that an earlier run of this job seems to have published
    claim: Claim  # on the output's hidden folder
    checkpoint_file: CheckpointFile | None
    bookmarks: Bookmarks
    passes: Passes

    def disk_bytes_to_come(self) -> int:
        """What the output has yet to take. An earlier run's hidden files are reused or freed."""
        return self.output.disk_bytes(self.batching.is_direct) - self.claim.held_bytes()

    def output_passes(self) -> Passes:
        """Return the passes over the output, whose progress a stopped run bookmarks."""
        return replace(self.passes, marks=self.bookmarks.progress.output_marks)

    def tidy_up(self) -> None:
        """The result is published, so nothing needs to be kept for a later run."""
        if self.checkpoint_file:
            self.checkpoint_file.remove()
        self.claim.keeps_contents = False


def plan(opened: Opened, holds_report: bool) -> Planned:
    """Collective: decide how to solve, and refuse what cannot work."""
    ranks, output, resumed = opened.ranks, opened.output, opened.resumed
    was_tiled = None
    if resumed:
        was_tiled = resumed.header.tiles is not None
    stack = opened.stack
    with ranks.together():
        chunking = output.chunking(output.expected_dtype)
    held = report_bytes(stack, opened.options) if holds_report else 0
    decision = partial(decide, stack, opened.options, held=held, was_tiled=was_tiled, chunking=chunking)
    chosen = fitting_plan(stack, opened.options, ranks, decision, held)
    options = chosen.options

    job = Job.of(options, output, is_tiled=isinstance(chosen, Budget))
    if not resumed and is_surely_done(job, output, options, opened.receipts, ranks):
        raise already_done(output)
    check_before_claiming(output, options, ranks)
    claim = Claim(output.target, "output", ranks, opened.cleanup)
    published = check_names(job, None, output, options, opened.receipts, ranks)
    with ranks.together():
        if ranks.rank == 0:
            check_readable(claim.folder)
    if resumed:
        resumed.check(job, output, ranks)

    checkpoint_file = None
    if options.checkpoint:
        checkpoint_file = CheckpointFile(options.checkpoint, ranks, opened.cleanup)
    bookmarks = Bookmarks(job, opened.watch, claim, ranks, are_kept=bool(options.checkpoint))
    opened.cleanup.enter_context(bookmarks.saved_on_stop())
    threads = Threads(file_threads(chosen, stack, chunking))
    planned = Planned(
        **vars(replace(opened, options=options)),
        plan=chosen,
        batching=batching_of(chosen, stack, chunking),
        job=job,
        published=published,
        claim=claim,
        checkpoint_file=checkpoint_file,
        bookmarks=bookmarks,
        passes=Passes(ranks, output.target, opened.check_for_signal, threads),
    )
    with ranks.together():
        if ranks.rank == 0 and "output" not in published:
            _check_disk(planned)
    return planned


def _check_disk(run: Planned) -> None:
    folder = real(run.output.target).parent
    for_output = run.disk_bytes_to_come()
    needs: list[tuple[Path, int, str]] = [(folder, for_output, "the output")]
    checkpoint = run.options.checkpoint
    if checkpoint and isinstance(run.plan, Layout) and not _is_all_solved(run):
        for_checkpoints = checkpoint_bytes(run.plan)
        if not exists(checkpoint):
            for_checkpoints *= 2
        checkpoint_folder = real(checkpoint).parent
        needs.append((checkpoint_folder, for_checkpoints, "checkpoints"))
        if folder.stat().st_dev == checkpoint_folder.stat().st_dev:
            needs.append((folder, for_output + for_checkpoints, "the output and checkpoints"))
    for check in (check_room, check_quota):
        for need in needs:
            check(*need)


def _is_all_solved(run: Planned) -> bool:
    folder = run.claim.folder
    if not exists(folder / ALL_SOLVED):
        return False
    return any(not run.job.difference(journal.header.job) for journal in journals_in(folder))
