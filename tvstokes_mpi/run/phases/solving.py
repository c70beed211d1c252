"""Phase 4: take over what earlier runs of this job have finished, and solve the rest into the stage."""

import itertools
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.writing.stage import Stage
from tvstokes_mpi.machine import give_back_memory
from tvstokes_mpi.restart import receipt
from tvstokes_mpi.restart.checkpoints import Checkpoints, PeriodicCheckpoints
from tvstokes_mpi.restart.journal import EarlierJournal, Header
from tvstokes_mpi.restart.kept_work import KeptWork
from tvstokes_mpi.restart.migration import old_units
from tvstokes_mpi.restart.migration.old_facts import has_readable_stage
from tvstokes_mpi.restart.serial import to_json
from tvstokes_mpi.restart.state import Checkpoint
from tvstokes_mpi.run.phases.surveying import Surveyed, journals_of, unpacked_input
from tvstokes_mpi.run.report import Report, build_report


@dataclass(frozen=True)
class Solved(Surveyed):
    """Every pixel of the result is in the stage."""

    work: KeptWork
    report: Report


def solve(run: Surveyed) -> Solved:
    work = _take_up(run)
    run.cleanup.enter_context(work.kept_on_failure())  # through the later phases too
    not_kept = run.output.not_kept(run.dtype)
    _announce(run, work, not_kept)

    run.engine.solve(run.dtype, work.stage, work.ledger, _checkpoints(run, work))
    run.watch.check()
    with suppress(InputError):  # it only serves a later run, and this one may yet succeed
        work.commit()
    if run.options.memory:
        give_back_memory()

    report = build_report(run.engine, work.ledger, run.surveys, run.dtype, run.ranks)
    report["not_kept"] = not_kept
    run.display.summarise(report)
    return Solved(**vars(run), work=work, report=report)


def _take_up(run: Surveyed) -> KeptWork:
    """Make the stage and the journal, with all in them that earlier runs have finished."""
    header = Header(run.job, run.engine.tiles, run.watch.stamp)
    journals = [each for each in journals_of(run.job, run) if to_json(each.header.tiles) == to_json(header.tiles)]
    has_old_units = bool(run.resumed and run.resumed.old_job and run.resumed.header.finished)
    stage = _prepare_stage(run, journals, has_old_units)

    work = KeptWork(stage, run.engine.work, header, run.watch)
    if run.ranks.share(bool(journals)):
        work.take_over(itertools.chain.from_iterable(each.entries(run.watch.stamp) for each in journals))
    if run.resumed and has_old_units:
        work.take_over(old_units.finished_units(run.resumed.path, run.engine.work, stage))
    work.commit()
    _clear_folder(run, stage.path, work.journal_path)
    return work


def _prepare_stage(run: Surveyed, journals: list[EarlierJournal], has_old_units: bool) -> Stage:
    stage = Stage(run.output, run.dtype, run.claim, run.ranks, run.check_for_signal)
    has_work = bool(journals)
    if run.ranks.rank == 0 and has_old_units and has_readable_stage(run.claim.folder):
        has_work = True
    is_adopted = run.ranks.share(has_work) and stage.adopt_earlier()

    kept = [stage.path]
    if is_adopted:
        kept += [each.path for each in journals]
    if has_old_units:
        kept += [run.claim.folder / name for name in old_units.FORMAT_1_FILES]
    _clear_folder(run, *kept)
    run.claim.keeps_contents = is_adopted or has_old_units
    stage.create()
    return stage


def _clear_folder(run: Surveyed, *kept: Path) -> None:
    """Free the disk of whatever earlier runs left that is of no use to this one."""
    with run.ranks.together(), opening(run.output.target, "write"):
        if run.ranks.rank == 0:
            run.claim.clear(*kept, unpacked_input(run), run.claim.folder / receipt.NAME)


def _announce(run: Surveyed, work: KeptWork, not_kept: list[str]) -> None:
    """Only rank 0 speaks."""
    stack, ledger, say = run.stack, work.ledger, run.display.say
    say(f"read {stack.name}: {' x '.join(map(str, stack.axes.shape))}, {stack.dtype}")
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
        say(f"{run.output.target} cannot keep: {', '.join(not_kept)}")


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
