"""Reading the checkpoint that a run is to resume, of any format, and refusing that of another job."""

from dataclasses import dataclass, replace
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.caches import exists
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.restart import checkpoint_file
from tvstokes_mpi.restart.job import Job, Topic, first_difference
from tvstokes_mpi.restart.migration import old_facts, old_header
from tvstokes_mpi.restart.migration.old_facts import OldJob
from tvstokes_mpi.restart.serial import UnknownKey, from_json
from tvstokes_mpi.restart.state import Checkpoint


@dataclass(frozen=True)
class Resumed:
    """A checkpoint that holds work. One of an older format has an `old_job`, in place of its header's job."""

    path: Path
    header: Checkpoint
    old_job: OldJob | None = None

    @property
    def rules(self) -> int:
        """The version of the rules by which the job has read its input."""
        return int(self.header.job.input.get("rules", 1)) if self.header.job else 1

    def options_as_begun(self, options: Options) -> Options:
        """A run that began under other defaults keeps them."""
        if options.best and self.header.job and self.header.job.options.best:  # it may have had no room to refine
            options = replace(options, refine=self.header.job.options.refine)
        implied = Options.check(self.header.implied)
        unset = [name for name in self.header.implied if getattr(options, name) in (None, "auto")]
        return replace(options, **{name: getattr(implied, name) for name in unset})

    def check(self, job: Job, output: Output, ranks: Ranks) -> None:
        """Collective: refuse to go on unless the checkpoint is of this job, as far as both are known."""
        with ranks.together():
            if ranks.rank == 0 and (difference := self._difference(job, output)):
                raise InputError(
                    f"the checkpoint {self.path} was made {difference}. "
                    f"Undo that to go on from it, or delete {self.path} to start afresh"
                )

    def _difference(self, job: Job, output: Output) -> str | None:
        if self.old_job:
            then, now = old_facts.comparable(self.old_job, self.header, job, output)
        else:
            assert self.header.job
            then = list(self.header.job.facts())
            now = list(job.facts())
        if not self.header.has_work_for_the_output:
            now = [fact for fact in now if fact.topic is not Topic.OUTPUT]
        return first_difference(then, now)


def read_checkpoint(options: Options, ranks: Ranks) -> Resumed | None:
    """Collective: the one that --resume names. None if there is none, or if it was stopped before any work."""
    resumed = None
    with ranks.together():
        if ranks.rank == 0 and options.resume and options.checkpoint and exists(options.checkpoint):
            resumed = _read(options.checkpoint)
    resumed = ranks.share(resumed)
    if resumed and resumed.header.has_work:
        return resumed
    return None


def _read(path: Path) -> Resumed:
    version, text = checkpoint_file.read_header(path)
    try:
        if version == checkpoint_file.FORMAT_VERSION:
            return Resumed(path, from_json(Checkpoint, text))
        return Resumed(path, *old_header.migrate(version, text))
    except UnknownKey as unknown:
        raise unknown.refusal(f"the checkpoint {path}", path) from None
