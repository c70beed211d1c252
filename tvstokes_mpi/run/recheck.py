"""Reading the input again, where the times of its files leave a doubt whether it has changed."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.passes import Passes
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.reading.agreement import check_same_pixels, find_copy
from tvstokes_mpi.io.reading.scan import Extras, SurveyProgress
from tvstokes_mpi.io.reading.source import open_stack
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.restart.job import Job, input_facts, output_facts
from tvstokes_mpi.run.survey import survey_once


@dataclass(frozen=True)
class Recheck:
    """What a run found in its input at first. `metadata` is the digest from `Output.dry_run`."""

    source: Path
    options: Options
    output: Output
    passes: Passes
    job: Job
    metadata: str

    def compare(self) -> None:
        """Collective: raise an `InputError` that names the difference, if the input is no longer the same."""
        ranks = self.passes.ranks
        with ExitStack() as files:
            with ranks.together(naming=True):
                reopened = open_stack(self.source, self.options, files, rules=self.output.stack.description.rules)
                output = Output(self.output.target, reopened, self.options, self.output.writer.is_folder)
                self._require_same(replace(self.job, input=input_facts(reopened), output=output_facts(output)))
            reopened.description.markers = self.output.stack.description.markers  # with those that the survey found
            assert self.job.output_type
            if output.dry_run(np.dtype(self.job.output_type), ranks) != self.metadata:
                raise InputError("its metadata differs")
            check_same_pixels(reopened, find_copy(reopened, ranks), ranks, check_for_signal=lambda: None)
            self._compare_pixels(reopened)
        # A file that was written anew may hold the same pixels at other offsets than those which the run reads.
        self._compare_pixels(self.output.stack)

    def _compare_pixels(self, stack: Stack) -> None:
        unstoppable = replace(self.passes, check_for_signal=lambda: None)  # as a stop waits for this answer
        surveys = survey_once(stack, unstoppable, SurveyProgress(), Extras(takes_digests=True))
        self._require_same(self.job.with_pixels(surveys))

    def _require_same(self, now: Job) -> None:
        if difference := now.difference(self.job):
            _, _, cause = difference.partition(": ")
            raise InputError(cause)
