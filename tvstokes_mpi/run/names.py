"""The names that a run writes, and whether what has them now is an earlier run's result."""

from dataclasses import dataclass
from pathlib import Path

from tvstokes_mpi.errors import AlreadyDone, InputError
from tvstokes_mpi.io.disk.caches import exists
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.io.writing.publishing import partial_name
from tvstokes_mpi.io.writing.targets import Targets, check_free, check_places, check_writable
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.restart.job import Job, Topic
from tvstokes_mpi.restart.receipt import read_receipt

STANDARD_OUTPUT = Path("-")
NO_RECEIPT = "no receipt can be stored in an extended attribute of the output"


@dataclass(frozen=True)
class Receipts:
    """How a run leaves and reads the receipt by which it knows its own results."""

    input_stamp: int
    is_left_on_output: bool
    is_read_from_output: bool
    counts_under_overwrite: bool  # so that a job which is requeued does not begin again


def results_of(output: Output, options: Options) -> Targets:
    """The files that a run publishes."""
    results = {"output": output.target}
    if options.report and options.report != STANDARD_OUTPUT:
        results["report"] = options.report
    if options.save_noise:
        results["noise model"] = options.save_noise
    if options.preview:
        results["preview"] = options.preview
    return results


def check_before_claiming(output: Output, options: Options, ranks: Ranks) -> None:
    """Collective: refuse names beside which no hidden folder may be made."""
    with ranks.together():
        if ranks.rank == 0:
            targets = _targets_of(output, options)
            check_places(targets, output.writer)
            check_free(targets, replaceable=targets, writer=output.writer)
            check_writable(targets)


def check_names(
    job: Job, metadata: str | None, output: Output, options: Options, receipts: Receipts, ranks: Ranks
) -> set[str]:
    """Collective: refuse names that are taken. Returns the roles of those that an earlier run of this job published.

    The run must hold its claim, or another could publish meanwhile. `metadata` is the digest from `Output.dry_run`,
    once that is known.
    """
    published: set[str] = set()
    with ranks.together():
        if ranks.rank == 0 and (receipts.counts_under_overwrite or not options.overwrite):
            published = _published_earlier(job, metadata, results_of(output, options), options, receipts)
        if ranks.rank == 0 and not options.overwrite:
            replaceable = set(published)
            if options.resume:
                replaceable.add("checkpoint")
            check_free(_targets_of(output, options), replaceable, output.writer)
    return ranks.share(published)


def _targets_of(output: Output, options: Options) -> Targets:
    targets = results_of(output, options)
    if options.checkpoint:
        targets["checkpoint"] = options.checkpoint
    return targets


def is_surely_done(job: Job, output: Output, options: Options, receipts: Receipts, ranks: Ranks) -> bool:
    """Collective: whether this job has published everything, from files that nothing has touched since.

    That takes no look at the pixels. It is asked only where a command is meant to be given again and again.
    """
    is_done = False
    may_count = receipts.counts_under_overwrite or not options.overwrite
    is_asked = receipts.is_read_from_output and may_count and options.report != STANDARD_OUTPUT
    if ranks.rank == 0 and is_asked and not exists(partial_name(output.target)):  # which a killed run leaves to clear
        receipt = read_receipt(output.target, on_output=True)
        if receipt and receipt.input_stamp == receipts.input_stamp and not receipt.difference(job):
            is_done = all(receipt.covers(role, path) for role, path in results_of(output, options).items())
    return ranks.share(is_done)


def already_done(output: Output) -> AlreadyDone:
    """The exception which says that the output was made by an earlier run of this command."""
    return AlreadyDone(f"the output {output.target} exists, and is what an earlier run of this command made")


def _published_earlier(
    job: Job, metadata: str | None, results: Targets, options: Options, receipts: Receipts
) -> set[str]:
    """The output is published last. So either all of the results are among these, or the output is not."""
    target = results["output"]
    receipt = read_receipt(target, receipts.is_read_from_output)
    if receipt is None:
        return set()
    published = {role for role, path in results.items() if receipt.covers(role, path)}

    difference = receipt.difference(job)
    if not difference and metadata is not None and not metadata.startswith(receipt.metadata):
        difference = f"{Topic.INPUT.value}: there is a change in the input's metadata"
    if difference and "output" in published and not options.overwrite:
        raise InputError(f"the output {target} exists; pass --overwrite to replace it. It was made {difference}")
    if difference:
        return set()

    lacks_something = published != set(results) or options.report == STANDARD_OUTPUT
    if "output" in published and lacks_something:
        return set()
    return published
