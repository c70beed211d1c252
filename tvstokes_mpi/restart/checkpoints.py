"""When checkpoints are written, and what happens if one cannot be."""

import shlex
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tvstokes_mpi.errors import Checkpointed, InputError
from tvstokes_mpi.restart.checkpoint_file import CheckpointFile
from tvstokes_mpi.restart.kept_work import KeptWork
from tvstokes_mpi.restart.piece_saver import CheckpointSaver, Parts, Saver
from tvstokes_mpi.restart.state import Checkpoint, PieceState
from tvstokes_mpi.system import signals

Flush = Callable[[], None]  # collective: puts the units that are solved, but still in memory, into the ledger


def stopped(checkpoint: Path) -> Checkpointed:
    """The exception that ends a run after a signal."""
    return Checkpointed(f"stopped by a signal; continue with --checkpoint {shlex.quote(str(checkpoint))} --resume")


class Checkpoints:
    """What a run asks of its checkpoints. This base class is a run without any."""

    def stopped_in(self) -> PieceState | None:
        """Return the state of the whole piece that the resumed checkpoint had in hand, until solving begins."""
        return None

    def saver(self, piece: int, flush: Flush) -> Saver:
        """Return the saver for a whole piece that all ranks solve together."""
        return Saver()

    def is_due(self) -> bool:
        """Whether this rank's clock, or a signal to it, asks for a checkpoint."""
        return False

    def between_units(self, flush: Flush = lambda: None) -> None:
        """Collective: no unit of work is in hand, and more follow."""


class PeriodicCheckpoints(Checkpoints):
    """Written every so many `seconds`, and on a signal, which then ends the run.

    `header` has what all of them share. `earlier` is the one that this run resumes.
    """

    def __init__(
        self, file: CheckpointFile, seconds: float, header: Checkpoint, earlier: Checkpoint | None, work: KeptWork
    ) -> None:
        self._file = file
        self._seconds = seconds
        self._header = header
        self._earlier = earlier
        self._work = work
        self._ranks = file.ranks
        self._written_at = time.monotonic()

    def stopped_in(self) -> PieceState | None:
        return self._earlier.current if self._earlier else None

    def saver(self, piece: int, flush: Flush) -> Saver:
        """The earlier state can serve only the first piece, as the next checkpoint replaces its planes."""
        earlier = self._earlier or self._header
        self._earlier = None
        state = earlier.current
        if state and state.piece != piece:
            state = None
        return CheckpointSaver(piece, state, partial(self._file.read, earlier), partial(self._write_if_due, flush))

    def is_due(self) -> bool:
        return bool(signals.received) or time.monotonic() - self._written_at >= self._seconds

    def between_units(self, flush: Flush = lambda: None) -> None:
        self._earlier = None
        self._write_if_due(flush, None, {})

    def _write_if_due(self, flush: Flush, current: PieceState | None, parts: Parts) -> None:
        is_due, must_stop = self._ranks.max(np.array([self.is_due(), bool(signals.received)], int))
        if not (is_due or must_stop):
            return
        flush()
        self._work.watch.check()
        header = replace(self._header, finished=self._work.ledger.count, current=current)
        try:
            self._work.commit()
            self._file.write(header, parts)
        except InputError as error:
            if must_stop:
                raise InputError(f"stopped by a signal, but without a new checkpoint: {error}") from error
            if self._ranks.rank == 0:
                warnings.warn(f"going on without a new checkpoint: {error}", stacklevel=1)
        self._written_at = time.monotonic()
        if must_stop:
            raise stopped(self._file.path)
