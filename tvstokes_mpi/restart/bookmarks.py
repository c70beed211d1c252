"""How far a stopped run had come in the passes over its files, so that the next need not begin them again.

Bookmarks only save time. They count only for the same release and job, and only for files that nothing has touched.
"""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from tvstokes_mpi.errors import Checkpointed, InputError
from tvstokes_mpi.io.disk import files
from tvstokes_mpi.io.disk.passes import Mark
from tvstokes_mpi.io.reading.scan import SurveyProgress
from tvstokes_mpi.io.reading.watch import InputWatch
from tvstokes_mpi.io.writing.claim import Claim
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.pipeline.settings import Settings
from tvstokes_mpi.restart.job import Job
from tvstokes_mpi.restart.serial import from_json, to_json
from tvstokes_mpi.version import __version__

FORMAT_VERSION = 1
NAME = "bookmarks"


@dataclass
class Reached:
    """What the file holds."""

    job: Job
    input_name: str
    input_stamp: int
    release: str = __version__
    format_version: int = FORMAT_VERSION
    stamps: dict[str, int] = field(default_factory=dict)  # of hidden files, by the stem of their names
    are_copies_alike: bool = False  # whether the nodes' copies of the input were compared
    input_marks: dict[str, Mark] = field(default_factory=dict)  # of the passes that unpack the input
    survey: SurveyProgress = field(default_factory=SurveyProgress)
    settings: dict[int, Settings] = field(default_factory=dict)  # of the pieces of a tiled run
    output_marks: dict[str, Mark] = field(default_factory=dict)  # of those that encode and verify the output

    def goes_with(self, now: "Reached") -> bool:
        if (self.release, self.format_version) != (now.release, now.format_version):
            return False
        if (self.input_name, self.input_stamp) != (now.input_name, now.input_stamp):
            return False
        return not now.job.difference(self.job)


class Bookmarks:
    """A run's own, which begin as those that it finds. Only a run with checkpoints keeps any. All is collective."""

    def __init__(self, job: Job, watch: InputWatch, claim: Claim, ranks: Ranks, are_kept: bool) -> None:
        self.path = claim.folder / NAME
        self._claim = claim
        self._ranks = ranks
        self._are_kept = are_kept
        self._stampers: dict[str, Callable[[], int]] = {}
        progress = Reached(job, watch.name, watch.stamp)
        if are_kept and ranks.rank == 0:
            with suppress(OSError, zlib.error, ValueError, TypeError, KeyError):
                earlier = from_json(Reached, zlib.decompress(files.load(self.path)))
                if earlier.goes_with(progress):
                    progress = earlier
        self.progress = ranks.share(progress)

    def is_untouched(self, stem: str, take_stamp: Callable[[], int]) -> bool:
        """Whether a hidden file is as the run before left it. That can be asked only once."""
        earlier = self.progress.stamps.pop(stem, None)
        return earlier is not None and earlier == take_stamp()

    def keep_stamp_of(self, stem: str, take_stamp: Callable[[], int]) -> None:
        """Record a hidden file's size and times whenever the run stops.

        From now on it must then agree with the marks and the journal.
        """
        self._stampers[stem] = take_stamp

    def save(self) -> None:
        """A failure only costs a later run some time."""
        if not self._are_kept:
            return
        for stem, take_stamp in self._stampers.items():
            self.progress.stamps[stem] = take_stamp()
        if self._ranks.rank == 0:
            with suppress(OSError, InputError):
                self._claim.confirm()
                files.save(self.path, zlib.compress(to_json(self.progress), 1))
        self._ranks.barrier()

    @contextmanager
    def saved_on_stop(self) -> Iterator[None]:
        """Save the bookmarks if a signal stops the run.

        Drop them after a failure, as they may be what hid its cause.
        """
        try:
            yield
        except Checkpointed:
            self.save()
            self._claim.keeps_contents = True
            raise
        except InputError:
            if self._ranks.rank == 0:
                with suppress(OSError, InputError):
                    self._claim.confirm()
                    files.unlink(self.path)
            raise
