"""The finished work in an output's hidden folder: its pixels in the stage, and its list in the journal."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.files import Lost
from tvstokes_mpi.io.disk.passes import Statistics
from tvstokes_mpi.io.disk.room import reserve
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.reading.watch import InputWatch
from tvstokes_mpi.io.writing.stages.base import Stage
from tvstokes_mpi.io.writing.verification import digests_at, read_back
from tvstokes_mpi.planning.work import Work
from tvstokes_mpi.restart import journal
from tvstokes_mpi.restart.journal import EarlierJournal, Header, Journal
from tvstokes_mpi.restart.ledger import Finished, Ledger
from tvstokes_mpi.restart.serial import to_json

ALL_SOLVED = "solved"  # an empty file in the hidden folder, which says that no more checkpoints will be needed

_BATCH = 512  # entries that are checked at a time, or one for each rank


class KeptWork:
    """Creating one begins a new journal, and reserves its room, which is needed most when the disk is full.

    That and all methods are collective.
    """

    def __init__(self, stage: Stage, work: Work, header: Header, watch: InputWatch) -> None:
        self.stage = stage
        self.watch = watch
        self._ranks = stage.ranks
        self._header = header
        self.journal_path = stage.claim.file(journal.STEM)
        self._journal = Journal(self.journal_path, header, watch.is_surely_untouched)
        self.ledger = Ledger(work, on_entry=self._journal.append)

        planes = work.stack.axes.count
        if header.tiles:
            components = sum(len(settings.noises) for settings in header.tiles.settings)
            size = journal.journal_bytes(planes=0, tiles=components * work.per_piece)
        else:
            size = journal.journal_bytes(planes=planes, tiles=0)
        reserve(self._ranks, self.journal_path, stage.output.target, len(to_json(header)) + size, surely=True)

    def take_over(self, entries: Iterable[Finished]) -> None:
        """Add those of rank 0's `entries`, which earlier runs made, that the stage still holds."""
        self.stage.flush()
        self._add_intact(entries, self.ledger)

    def take_on_trust(self, entries: Iterable[Finished]) -> None:
        """Add all of them, for a stage that nothing has touched. Their pixels are read back with all others."""
        for entry in entries:
            if entry.unit not in self.ledger:
                self.ledger.add(entry)

    def _add_intact(self, entries: Iterable[Finished], ledger: Ledger) -> None:
        ranks = self._ranks
        unknown = (entry for entry in entries if entry.unit not in ledger)
        while True:
            batch = []
            if ranks.rank == 0:
                batch = list(itertools.islice(unknown, max(_BATCH, ranks.size)))
            units = ranks.share([entry.unit for entry in batch])
            if not units:
                return
            found = digests_at(self.stage, [ledger.work.place(unit) for unit in units])
            for entry, digests in zip(batch, found, strict=False):
                if entry.digests == digests and entry.unit not in ledger:
                    ledger.add(entry)

    def commit(self) -> None:
        """Make what is finished outlive this run. `watch.check` must have passed since it was solved."""
        if not self._ranks.share(self.ledger.count):
            return
        self.stage.flush()
        with self._ranks.together(), opening(self.stage.output.target, "write"):
            if self._ranks.rank == 0:
                self.stage.claim.confirm()
                self._journal.commit()
                if self.ledger.is_complete:
                    with suppress(OSError):
                        (self.stage.claim.folder / ALL_SOLVED).touch()
        self.stage.claim.keeps_contents = True

    @contextmanager
    def kept_on_failure(self) -> Iterator[None]:
        """Keep the finished work if the run is refused, so that the same command can go on, and say so."""
        try:
            yield
        except InputError as error:
            if not self._ranks.share(self.ledger.count > 0 and self.stage.path.exists()):
                raise
            self.watch.check()
            with suppress(InputError):
                self.commit()
            if not self.stage.claim.keeps_contents:
                raise
            raise InputError(f"{error}. What is solved is kept, and the same command goes on from there") from error

    def verify(self, stage: Stage) -> Statistics:
        """Refuse unless a stage holds what the finished units wrote, and they cover the image exactly once.

        It is this work's own, or one that was encoded from that.
        """
        found = read_back(stage)
        if self._ranks.share(self.ledger.is_complete and self.ledger.digests == found.digests):
            return found.statistics
        raise InputError(f"cannot write {stage.output.target}: {self._what_is_wrong()}")

    def _what_is_wrong(self) -> str:
        work = self.ledger.work
        intact = Ledger(work)
        self._add_intact(EarlierJournal(self.journal_path, self._header).entries(self.watch.stamp), intact)
        lost = work.in_words(self.ledger.values - intact.values, self.ledger.count - intact.count)
        spoilt, noun = self._ranks.share(lost)
        total, _ = work.in_words(work.values, work.count)
        if not self._ranks.share(self.ledger.is_complete):
            return f"its finished {noun} do not cover the image exactly once"
        if not spoilt or total == 1:
            return str(Lost().strerror)
        return f"{spoilt} of its {total} {noun} do not read back as written, so the disk has lost data"
