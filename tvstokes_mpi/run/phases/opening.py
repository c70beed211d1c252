"""Phase 1: open the input and any checkpoint, and see that all ranks have the same before them."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.formats.container import Container
from tvstokes_mpi.io.image.description import RULES
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.reading.agreement import Copy, find_copy
from tvstokes_mpi.io.reading.side_files import unused_side_files
from tvstokes_mpi.io.reading.source import open_stack
from tvstokes_mpi.io.reading.watch import InputWatch
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.pieces import with_colour_chosen
from tvstokes_mpi.restart.checkpoints import stopped
from tvstokes_mpi.restart.job import input_facts, output_facts
from tvstokes_mpi.restart.receipt import read_receipt
from tvstokes_mpi.restart.resuming import Resumed, read_checkpoint
from tvstokes_mpi.run import preview
from tvstokes_mpi.run.names import Receipts
from tvstokes_mpi.run.sharing import models_from_file
from tvstokes_mpi.system import signals


@dataclass(frozen=True)
class InBatch:
    """Marks a run as one of a batch. It ends with `TooLarge` for an image of more than `most_values`."""

    container: Container | None  # if its file has several images
    most_values: float = math.inf


class TooLarge(Exception):
    """The image is better shared by all ranks."""


@dataclass(frozen=True)
class Opened:
    """Nothing has been written yet."""

    ranks: Ranks
    cleanup: ExitStack  # what is undone when the run ends, in whatever way
    check_for_signal: Callable[[], None]  # for long loops within `Ranks.together` that have nothing to save
    source: Path
    options: Options
    stack: Stack
    copy: Copy
    watch: InputWatch
    output: Output
    resumed: Resumed | None
    receipts: Receipts


def open_files(
    source: Path, target: str, options: Options, ranks: Ranks, cleanup: ExitStack, in_batch: InBatch | None
) -> Opened:
    """Collective: open the input and any checkpoint. `target` is text, as a slash at its end asks for a folder."""
    if options.checkpoint:
        cleanup.enter_context(signals.listening())
    resumed = read_checkpoint(options, ranks)
    if resumed:
        options = resumed.options_as_begun(options)
        if options.save_noise and options.sharing == "separate":
            raise InputError(f"--save-noise has nothing to keep, as {resumed.path} gives each plane its own model")

    is_repeatable = in_batch is not None or options.resume
    rules = RULES
    if resumed:
        rules = resumed.rules
    elif is_repeatable and not options.overwrite:
        rules = ranks.share(_rules_of_finished(Path(target)) if ranks.rank == 0 else RULES)
    with ranks.together(naming=True):
        container = in_batch.container if in_batch else None
        stack = open_stack(source, options, cleanup, container=container, rules=rules)
    if in_batch and math.prod(stack.axes.shape) > in_batch.most_values:
        raise TooLarge
    _check_same_on_all_ranks(input_facts(stack), stack, ranks)
    copy = find_copy(stack, ranks)
    watch = InputWatch(stack, copy, ranks)

    stack.description.dropped += ranks.share(_side_files(source, stack, options) if ranks.rank == 0 else [])

    with ranks.together():
        options = with_colour_chosen(options, stack)
        output = Output(Path(target), stack, options, is_folder=target.endswith("/"))
        if options.noise_from:
            models_from_file(stack, options)  # to refuse it early
        if options.preview:
            preview.check(options.preview)
    _check_same_on_all_ranks({f"output's {name}": text for name, text in output_facts(output).items()}, stack, ranks)

    check_for_signal = partial(_check_for_signal, options.checkpoint)
    is_in_batch = in_batch is not None
    receipts = Receipts(
        input_stamp=watch.stamp,
        is_left_on_output=is_in_batch or bool(options.checkpoint),
        is_read_from_output=is_repeatable,
        counts_under_overwrite=is_in_batch and options.resume,
    )
    return Opened(ranks, cleanup, check_for_signal, source, options, stack, copy, watch, output, resumed, receipts)


def _rules_of_finished(target: Path) -> int:
    """Return the rules by which a finished output's input was read, so that the run can tell it for its own."""
    receipt = read_receipt(target, on_output=True)
    if receipt and receipt.covers("output", target):
        return receipt.rules
    return RULES


def _side_files(source: Path, stack: Stack, options: Options) -> list[str]:
    own = [path for path in (options.report, options.save_noise, options.checkpoint) if path]
    return unused_side_files(source, stack.stored, own) if source.is_file() else []


def _check_for_signal(checkpoint: Path | None) -> None:
    if checkpoint and signals.received:
        raise stopped(checkpoint)


def _check_same_on_all_ranks(facts: dict[str, str], stack: Stack, ranks: Ranks) -> None:
    """Refuse at once what would send the ranks different ways."""
    first = ranks.share(facts)
    with ranks.together(naming=True):
        for name, text in facts.items():
            if text != first[name]:
                raise InputError(f"{stack.name} is not the same on all nodes: its {name} differs from rank 0's")
