"""A run from file to file."""

from contextlib import ExitStack
from pathlib import Path

from tvstokes_mpi.model.report import Report
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.run.phases.encoding import encode
from tvstokes_mpi.run.phases.opening import InBatch, open_files
from tvstokes_mpi.run.phases.planning import plan
from tvstokes_mpi.run.phases.publishing import publish
from tvstokes_mpi.run.phases.solving import solve
from tvstokes_mpi.run.phases.surveying import survey
from tvstokes_mpi.system.blas import with_one_blas_thread


@with_one_blas_thread
def run_files(
    source: Path,
    target: str,
    options: Options,
    ranks: Ranks,
    in_batch: InBatch | None = None,
    holds_report: bool = False,
) -> Report:
    """Collective: each phase takes the value of the one before, and adds to it.

    Everything that can be refused is refused before the solve, the quick checks first. `holds_report` says that
    the caller will have the reports of all planes in memory.
    """
    with ExitStack() as cleanup:
        opened = open_files(source, target, options, ranks, cleanup, in_batch)  # the input, and any checkpoint
        planned = plan(opened, holds_report)  # whole or in tiles; names, memory and disk are checked
        surveyed = survey(planned)  # every pixel is read once, which completes the job
        solved = solve(surveyed)  # what earlier runs finished is taken over, and the rest is solved
        encoded = encode(solved)  # the output is verified, and gets its final form
        publish(encoded)  # it gets its name
        return solved.report
