"""A whole batch: the ranks take small images as they become free, and then share each large one."""

import sys
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvstokes_mpi.cli.batch import dealing
from tvstokes_mpi.cli.batch.items import Containers, Item, check_names, items_of, sources_of
from tvstokes_mpi.cli.batch.one import Runner
from tvstokes_mpi.cli.batch.outcome import Log, Status
from tvstokes_mpi.errors import Checkpointed, InputError
from tvstokes_mpi.io.disk.trees import first_needed
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.writing import publishing
from tvstokes_mpi.io.writing.targets import check_writable
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.site import ThisSite
from tvstokes_mpi.run.display import Display
from tvstokes_mpi.run.json_text import json_parts
from tvstokes_mpi.run.names import STANDARD_OUTPUT
from tvstokes_mpi.run.warmup import load_kernels

_LARGEST_ALONE = 1 << 24  # values, which take a few seconds
_LARGEST_BESIDE_IDLE_RANKS = 1 << 20
_BYTES_PER_VALUE = 128  # at most, in a whole solve
_FEWEST_EACH = 4  # images for each worker or rank, with fewer of which some would be idle for long


@dataclass(frozen=True)
class Batch:
    """A batch as the user asked for it. It takes every `parts`-th image, from that with the number `part` on."""

    inputs: list[str]
    folder: Path
    ending: str | None  # of the outputs, unless it is as each input's
    takes_all: bool  # of a file's images
    options: Options
    part: int = 0
    parts: int = 1


def run_batch(batch: Batch, ranks: Ranks) -> None:
    """Collective. At the end, it raises `InputError` if any image has failed, or `Checkpointed` after a signal."""
    options = batch.options
    of_all_parts = _prepare(batch, ranks)
    items = of_all_parts[batch.part :: batch.parts]
    processes = 1
    if ranks.size == 1 and not options.memory and len(items) >= _FEWEST_EACH * options.workers:
        processes = options.workers
    log = Log(items, options)
    if ranks.rank == 0:
        log.warn_of_left_out()
    with closing(Containers(of_all_parts)) as containers:
        runner = Runner(items, options, _largest_alone(len(items), options, ranks, processes), containers)
        _run_all(runner, log, ranks, processes)
    with ranks.together():
        if ranks.rank == 0:
            _conclude(log, len(items), options)


def _run_all(runner: Runner, log: Log, ranks: Ranks, processes: int) -> None:
    options = runner.options
    load_kernels(ranks, options)  # or each process would compile for itself
    if processes > 1:
        dealing.among_processes(runner, log, processes)
    else:
        dealing.among_ranks(runner, log, ranks)
    for number in ranks.share(log.numbers_with(Status.LARGE)):
        if ranks.max(np.array([int(runner.is_stopped())]))[0]:
            break
        outcome = runner.together(number, ranks)
        if ranks.rank == 0:
            log.add(outcome)
        if outcome.status is Status.STOPPED:
            break


def _prepare(batch: Batch, ranks: Ranks) -> list[Item]:
    """Collective: all items, once their names are checked and their folder is there."""
    sources = ranks.share(sources_of(batch.inputs) if ranks.rank == 0 else [])
    with ranks.together():
        own = [
            items_of(source, batch.folder, batch.ending, batch.takes_all)
            for source in sources[ranks.rank :: ranks.size]
        ]
    by_rank = ranks.collect(own)
    items = []
    for n in range(len(sources)):
        items += by_rank[n % ranks.size][n // ranks.size]
    with ranks.together():
        if ranks.rank == 0:
            check_names(items, batch.folder, batch.options)
            _check_report(items, batch.options)
            with opening(batch.folder, "write"):
                batch.folder.mkdir(parents=True, exist_ok=True)
            check_writable({"output": batch.folder / "image"})
            if batch.options.report and batch.options.report != STANDARD_OUTPUT:
                check_writable({"report": batch.options.report})
    return items


def _check_report(items: list[Item], options: Options) -> None:
    """Check the report's name. An earlier batch's report may be replaced, since the same command may be given again."""
    path = options.report
    if path is None or path == STANDARD_OUTPUT:
        return
    if publishing.real(path) in {publishing.real(Path(item.target)) for item in items}:
        raise InputError(f"{path} is given as both an output and the report")
    if not path.exists():
        return
    if not path.is_file() or first_needed([path], {item.source for item in items}):
        raise InputError(f"the report {path} is an input, or no plain file, and is never replaced")
    with opening(path), path.open("rb") as file:
        is_ours = b'"images": [' in file.read(64)
    if not is_ours and not options.overwrite:
        raise InputError(f"the report {path} exists; pass --overwrite to replace it")


def _largest_alone(count: int, options: Options, ranks: Ranks, processes: int) -> float:
    """Collective: the values of an image that one process solves by itself, and without a checkpoint."""
    if ranks.size * processes == 1:
        return _LARGEST_ALONE  # a larger one shows its progress
    if options.grid:
        return 0
    largest = _LARGEST_ALONE if count >= _FEWEST_EACH * ranks.size else _LARGEST_BESIDE_IDLE_RANKS
    return min(largest, ThisSite(ranks).room_for_each() / processes / _BYTES_PER_VALUE)


def _conclude(log: Log, count: int, options: Options) -> None:
    if options.report == STANDARD_OUTPUT:
        sys.stdout.writelines(part.decode() for part in json_parts(log.report()))
    elif options.report:
        publishing.save_whole(options.report, json_parts(log.report()), replace=True)
    unfinished = log.numbers_with(Status.STOPPED) + log.numbers_with(Status.LARGE)
    if unfinished or len(log.statuses) < count:
        raise Checkpointed(f"stopped by a signal; {log.summary()}; the same command goes on from there")
    if log.numbers_with(Status.FAILED):
        raise InputError(log.summary())
    if log.numbers_with(Status.KEPT):
        sys.stderr.write(f"tvstokes: warning: {log.summary()}\n")
    else:
        Display(options, 0, 1).say(log.summary())
