"""The names that a run writes, and whether what has them now is an earlier run's result."""

from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.io.writing.targets import Targets, check_targets, check_writable
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.restart.job import Job, Topic
from tvstokes_mpi.restart.receipt import read_receipt

STANDARD_OUTPUT = Path("-")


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


def check_names(job: Job, metadata: str | None, output: Output, options: Options, ranks: Ranks) -> set[str]:
    """Collective: refuse names that are taken. Returns the roles of those that an earlier run of this job published.

    `metadata` is the digest from `Output.rehearse`, once that is known.
    """
    published: set[str] = set()
    with ranks.together():
        if ranks.rank == 0:
            targets = results_of(output, options)
            if not options.overwrite:
                published = _published_earlier(job, metadata, targets, options)
            replaceable = set(published)
            if options.checkpoint:
                targets["checkpoint"] = options.checkpoint
            if options.resume:
                replaceable.add("checkpoint")
            if options.overwrite:
                replaceable = set(targets)
            check_targets(targets, replaceable, output.writer)
            check_writable(targets)
    return ranks.share(published)


def _published_earlier(job: Job, metadata: str | None, results: Targets, options: Options) -> set[str]:
    """The output is published last. So either all of the results are among these, or the output is not."""
    target = results["output"]
    receipt = read_receipt(target, options.resume)
    if receipt is None:
        return set()
    published = {role for role, path in results.items() if receipt.covers(role, path)}

    difference = job.difference(receipt.job)
    if not difference and metadata not in (None, receipt.metadata):
        difference = f"{Topic.INPUT.value}: there is a change in the input's metadata"
    if difference and "output" in published:
        raise InputError(f"the output {target} exists; pass --overwrite to replace it. It was made {difference}")
    if difference:
        return set()

    lacks_something = published != set(results) or options.report == STANDARD_OUTPUT
    if "output" in published and lacks_something:
        return set()
    return published
