"""Phase 4: take over what earlier runs of this job have finished, and solve the rest into the stage."""

import itertools
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.room import reserve
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.image.regions import are_whole_chunks
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.writing.output import Chunking
from tvstokes_mpi.io.writing.sink import CellSink, Sink
from tvstokes_mpi.io.writing.stages import ENCODED, STAGED, direct_stage, raw_copy
from tvstokes_mpi.io.writing.stages.base import Stage
from tvstokes_mpi.io.writing.stages.plain import PlainStage
from tvstokes_mpi.model.report import Report
from tvstokes_mpi.planning.pieces import has_colours
from tvstokes_mpi.planning.tiling import Tiling
from tvstokes_mpi.restart import receipt
from tvstokes_mpi.restart.checkpoints import Checkpoints, PeriodicCheckpoints
from tvstokes_mpi.restart.journal import Header
from tvstokes_mpi.restart.kept_work import KeptWork
from tvstokes_mpi.restart.migration import old_units
from tvstokes_mpi.restart.migration.old_facts import has_readable_stage
from tvstokes_mpi.restart.serial import to_json
from tvstokes_mpi.restart.state import Checkpoint
from tvstokes_mpi.run.phases.surveying import Surveyed, journals_of, unpacked_input
from tvstokes_mpi.run.report import build_report
from tvstokes_mpi.run.summary import losses
from tvstokes_mpi.system.machine import give_back_memory


@dataclass(frozen=True)
class Solved(Surveyed):
    """Every pixel of the result is in the stage."""

    work: KeptWork
    report: Report


def solve(run: Surveyed) -> Solved:
    """Collective: solve all that no earlier run has finished."""
    work = _take_up(run)
    run.cleanup.enter_context(work.kept_on_failure())  # through the later phases too
    not_kept = run.ranks.share(run.output.not_kept(run.dtype) if run.ranks.rank == 0 else [])
    _announce(run, work, not_kept)

    run.engine.solve(run.dtype, _sink(run, work), work.ledger, _checkpoints(run, work))
    run.watch.check()
    with suppress(InputError):  # it only serves a later run, and this one may yet succeed
        work.commit()
    if run.options.memory:
        give_back_memory()

    report = build_report(run.engine, work.ledger, run.surveys, run.dtype, run.ranks)
    report["not_kept"] = not_kept
    run.display.summarise(report, has_colours(run.stack))
    return Solved(**vars(run), work=work, report=report)


def _take_up(run: Surveyed) -> KeptWork:
    """Make the stage and the journal, with all in them that earlier runs have finished."""
    header = Header(run.job, run.engine.tiles, run.watch.stamp)
    journals = [each for each in journals_of(run.job, run) if to_json(each.header.tiles) == to_json(header.tiles)]
    has_old_units = bool(run.resumed and run.resumed.old_job and run.resumed.header.finished)
    has_work = bool(journals)
    if run.ranks.rank == 0 and has_old_units and has_readable_stage(run.claim.folder):
        has_work = True
    stage, earlier = _choose_stage(run, run.ranks.share(has_work), has_old_units)
    run.cleanup.callback(stage.close)

    def stamp() -> int:
        return stage.stamp(earlier) if earlier else 0

    is_untouched = run.bookmarks.is_untouched(STAGED, stamp)

    kept = [stage.path, *run.claim.folder.glob(f"{ENCODED}-*")] if is_untouched else [stage.path]
    if earlier:
        stage.take_over(earlier)
        kept += [each.path for each in journals]
    else:
        journals = []
    if has_old_units:
        kept += [run.claim.folder / name for name in old_units.FORMAT_1_FILES]
    _clear_folder(run, *kept)
    run.claim.keeps_contents = bool(earlier) or has_old_units
    stage.create()

    work = KeptWork(stage, run.engine.work, header, run.watch)
    entries = itertools.chain.from_iterable(each.entries(run.watch.stamp) for each in journals)
    if is_untouched:
        work.take_on_trust(entries)
    elif earlier:
        work.take_over(entries)
    if run.resumed and has_old_units and isinstance(stage, PlainStage):
        work.take_over(old_units.finished_units(run.resumed.path, run.engine.work, stage))
    work.commit()

    kept = [stage.path, work.journal_path]
    if is_untouched and run.ranks.share(work.ledger.is_complete):
        kept += run.claim.folder.glob(f"{ENCODED}-*")
    else:
        run.bookmarks.progress.output_marks.clear()
    run.bookmarks.keep_stamp_of(STAGED, lambda: stage.stamp(stage.path))
    _clear_folder(run, *kept)
    return work


def _choose_stage(run: Surveyed, has_work: bool, has_old_units: bool) -> tuple[Stage, Path | None]:
    """The stage to solve into, and an earlier one that it is to take over. That decides its kind, if there is one."""
    output = run.output
    passes = run.output_passes()
    chunking = output.chunking(run.dtype)
    batching = run.engine.plan_batches(chunking)
    tiling = run.engine.tiles.tiling if run.engine.tiles else None

    candidates: list[Stage] = []
    if output.is_in_place or (chunking and _can_write_into(chunking, tiling, run.stack)):
        candidates.append(direct_stage(output, run.dtype, run.claim, passes, STAGED, tiling.core if tiling else None))
    if not output.is_in_place and (has_work or has_old_units or not batching.is_direct):
        raw = raw_copy(output, run.dtype, run.claim, passes)
        is_preferred = has_old_units or not batching.is_direct
        candidates.insert(0 if is_preferred else len(candidates), raw)
    if has_work:
        for stage in candidates:
            if earlier := stage.find_earlier():
                return stage, earlier
    return candidates[0], None


def _can_write_into(chunking: Chunking, tiling: Tiling | None, stack: Stack) -> bool:
    """Whether no two ranks would ever write the same chunk."""
    if tiling is None:
        return True
    return are_whole_chunks(tiling.core, [chunking.chunks[axis] for axis in stack.axes.of_piece], tiling.shape)


def _sink(run: Surveyed, work: KeptWork) -> Sink | CellSink:
    """An image that is solved in one piece has room set aside for it, since a full disk would lose all the work."""
    sink = work.stage.sink()
    is_all_at_stake = run.engine.work.count == 1 and not run.ranks.share(work.ledger.count)
    if isinstance(sink, CellSink) and not work.stage.has_room and is_all_at_stake and not run.engine.tiles:
        sink.placeholder = run.claim.file("room")
        reserve(run.ranks, sink.placeholder, run.output.target, run.output.raw_bytes(run.dtype), surely=False)
    return sink


def _clear_folder(run: Surveyed, *kept: Path) -> None:
    """Free the disk of whatever earlier runs left that is of no use to this one."""
    with run.ranks.together(), opening(run.output.target, "write"):
        if run.ranks.rank == 0:
            run.claim.clear(*kept, unpacked_input(run), run.bookmarks.path, run.claim.folder / receipt.NAME)


def _announce(run: Surveyed, work: KeptWork, not_kept: list[str]) -> None:
    """Say what was read, and how it will be solved. Only rank 0 prints."""
    stack, ledger, say = run.stack, work.ledger, run.display.say
    say(f"read {stack.name}: {' x '.join(map(str, stack.axes.shape))}, {stack.dtype}")
    if frames := stack.description.reference_frames:
        say(f"{len(frames)} frames are darks, flats or invalid by their image_key, and stay as they are")
    depths = [size for role, size in zip(stack.description.roles, stack.axes.shape, strict=True) if role == "Z"]
    if not run.options.volume and max(depths, default=0) > 2:
        say("the file has a z axis; --volume solves its slices together, which usually removes more noise")

    if run.ranks.rank == 0 and run.resumed and ledger.count < run.resumed.header.finished:
        listed = run.resumed.header.finished
        warnings.warn(
            f"the unfinished output that goes with {run.resumed.path} has lost {listed - ledger.count} of its "
            f"{listed} parts; they are solved again",
            stacklevel=1,
        )
    if ledger.is_complete:
        say("an earlier run has solved all of this image; going on from there")
    elif ledger.count:
        amount, noun = ledger.work.in_words(ledger.values, ledger.count)
        say(f"an earlier run has solved {amount} {noun} of this image; going on from there")
    if not_kept:
        say(losses(run.output.target, not_kept))


def _checkpoints(run: Surveyed, work: KeptWork) -> Checkpoints:
    if not run.checkpoint_file:
        return Checkpoints()
    earlier = None
    implied = {}
    if run.resumed:
        earlier = run.resumed.header
        implied = earlier.implied
    header = Checkpoint(run.job, run.engine.tiles, implied=implied)
    return PeriodicCheckpoints(run.checkpoint_file, run.options.checkpoint_every, header, earlier, work)
