"""Phase 3: read every pixel once, and choose all that the solve depends on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import Checkpointed
from tvstokes_mpi.io.disk.trees import stamp
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.reading import unpacking
from tvstokes_mpi.io.reading.agreement import check_same_pixels
from tvstokes_mpi.io.reading.scan import Extras
from tvstokes_mpi.io.writing.conversion import result_type
from tvstokes_mpi.io.writing.publishing import real
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.planning.budget import Budget
from tvstokes_mpi.planning.tile_settings import TilePlan
from tvstokes_mpi.restart.job import Job
from tvstokes_mpi.restart.journal import EarlierJournal, journals_in
from tvstokes_mpi.restart.state import Checkpoint
from tvstokes_mpi.run.display import Display
from tvstokes_mpi.run.engine import Engine, start_engine
from tvstokes_mpi.run.names import already_done, check_names, results_of
from tvstokes_mpi.run.phases.planning import Planned
from tvstokes_mpi.run.recheck import Recheck
from tvstokes_mpi.run.survey import survey_planes
from tvstokes_mpi.run.tile_plan import Known, sample_collector
from tvstokes_mpi.run.warmup import warm_up_digest
from tvstokes_mpi.version import __version__

_UNPACKED = "unpacked"


@dataclass(frozen=True)
class Surveyed(Planned):
    """A run that has read every pixel once, so that its `job` is complete."""

    display: Display
    surveys: list[Survey]  # one for each plane
    engine: Engine
    dtype: np.dtype[Any]  # the output's
    metadata: str  # a digest of all else that the output takes from the input


def survey(run: Planned) -> Surveyed:
    """Raises AlreadyDone if an earlier run of this job has published everything."""
    display = Display(run.options, run.ranks.rank, run.stack.axes.count)
    run.cleanup.callback(display.clear)
    as_opened = run.stack.stored.array  # an unpacked copy may take its place
    try:
        surveys, known = _read_pixels(run)
        job = run.job.with_pixels(surveys)
        if run.stack.stored.array is as_opened:
            run.watch.log_reads()
        tiles = _earlier_tiles(run, job)
        engine = start_engine(run.stack, run.plan, surveys, run.passes, run.cleanup, display, tiles, known)
        known.samples.clear()
    except Checkpointed:
        if run.checkpoint_file and not run.resumed:  # so that a stopped run always leaves one
            run.checkpoint_file.write(Checkpoint(run.job), {})
        raise

    run.bookmarks.save()  # for a run that is killed
    engine.plan_batches(run.output.chunking(run.output.expected_dtype))
    dtype = _output_type(run, surveys, engine, display)
    job = replace(job, output_type=dtype.name)
    if run.resumed:
        run.resumed.check(job, run.output, run.ranks)
    metadata = run.output.dry_run(dtype, run.ranks)
    run.watch.settle_doubts_by(Recheck(run.source, run.options, run.output, run.passes, job, metadata).compare)
    if run.published:
        _deal_with_published(run, job, metadata)
    return Surveyed(
        **vars(replace(run, job=job)), display=display, surveys=surveys, engine=engine, dtype=dtype, metadata=metadata
    )


def unpacked_input(run: Planned) -> Path:
    """Where a plain copy of a compressed input is kept, if one is made."""
    return run.claim.file(_UNPACKED)


def _read_pixels(run: Planned) -> tuple[list[Survey], Known]:
    ranks = run.ranks
    warm_up_digest(ranks)
    progress = run.bookmarks.progress
    if not progress.are_copies_alike:
        check_same_pixels(run.stack, run.copy, ranks, run.check_for_signal)
        progress.are_copies_alike = True
    if run.batching.unpacks:
        _unpack(run)
    collector = sample_collector(run.plan) if isinstance(run.plan, Budget) else None
    extras = Extras(takes_digests=True, on_values=collector.take if collector else None)
    surveys = survey_planes(run.stack, run.options, run.passes, progress.survey, extras)
    return surveys, Known(progress.settings, collector.collected(ranks) if collector else {})


def _unpack(run: Planned) -> None:
    """Go on with an earlier run's copy, if nothing has touched it."""
    ranks = run.ranks
    bookmarks = run.bookmarks
    path = unpacked_input(run)
    earlier = ranks.share(sorted(run.claim.folder.glob(f"{_UNPACKED}-*")))
    is_kept = bool(earlier) and bookmarks.is_untouched(_UNPACKED, lambda: ranks.share(stamp(earlier[0])))
    keep_free = 0
    with ranks.together(), opening(run.output.target, "write"):
        if ranks.rank == 0:
            if is_kept:
                earlier.pop(0).replace(path)
            for other in earlier:
                other.unlink(missing_ok=True)
            keep_free = run.disk_bytes_to_come()
            run.cleanup.enter_context(_removed_unless_stopped(path))
    passes = replace(run.passes, marks=bookmarks.progress.input_marks)
    if not is_kept:
        passes.marks.clear()
        if not unpacking.make_room(run.stack, path, passes, ranks.share(keep_free)):
            return
    bookmarks.keep_stamp_of(_UNPACKED, lambda: ranks.share(stamp(path)))
    unpacking.unpack(run.stack, path, passes, run.cleanup)


@contextmanager
def _removed_unless_stopped(path: Path) -> Iterator[None]:
    """A run that has failed may have done so for want of room."""
    is_stopped = False
    try:
        yield
    except Checkpointed:
        is_stopped = True
        raise
    finally:
        if not is_stopped:
            path.unlink(missing_ok=True)


def journals_of(job: Job, run: Planned) -> list[EarlierJournal]:
    """Return, on rank 0, the journals that earlier runs of the job have left.

    A later release may choose other parameters. So its work is joined to an earlier one's only on request, by --resume.
    """
    if run.ranks.rank > 0:
        return []
    journals = [each for each in journals_in(run.claim.folder) if not job.difference(each.header.job)]
    if run.resumed:
        return journals
    return [each for each in journals if each.header.release == __version__]


def _earlier_tiles(run: Planned, job: Job) -> TilePlan | None:
    """Finished tiles fit only the plan that they were solved by."""
    tiles = None
    if journals := journals_of(job, run):
        tiles = journals[0].header.tiles
    elif run.resumed:
        tiles = run.resumed.header.tiles
    return run.ranks.share(tiles)


def _output_type(run: Planned, surveys: list[Survey], engine: Engine, display: Display) -> np.dtype[Any]:
    dtype = result_type(run.output.dtype, run.options, run.stack, surveys)
    if run.output.may_widen and engine.is_faint():
        dtype = result_type(None, run.options, run.stack, surveys)
        display.say(f"these counts are too low for whole numbers to hold the result, so it will be {dtype}")
    return dtype


def _deal_with_published(run: Planned, job: Job, metadata: str) -> None:
    """Check for results that this job has already published. If only its report or its preview was, remove that."""
    published = check_names(job, metadata, run.output, run.options, run.receipts, run.ranks)
    if "output" in published:
        run.tidy_up()
        raise already_done(run.output)
    results = results_of(run.output, run.options)
    with run.ranks.together():
        if run.ranks.rank == 0:
            for role in published:
                with opening(results[role], "replace"):
                    real(results[role]).unlink()
