"""Noticing an input that changes while a run reads it.

The sizes and times of its files are a hint. While they stay as they are, so do the pixels. When they change, as by a
`touch` or a new hard link, the pixels are read again to settle it.
"""

import hashlib
import os
import time
import zlib
from collections.abc import Callable
from contextlib import suppress

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk import trees
from tvstokes_mpi.io.disk.digest import MODULUS, totals
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.reading.agreement import Copy
from tvstokes_mpi.io.reading.read_log import ReadLog
from tvstokes_mpi.parallel.ranks import Ranks

_MOST_WATCHERS = 16  # ranks for each copy of the input. Each lists the parts, so more would only crowd the disk
_SHARE_OF_TIME = 0.01  # that rank 0 spends on looking at the files by itself
_GRACE_SECONDS = 0.1  # beyond that share, or a look that a busy machine delays a little would put off the next for long


class InputWatch:
    """Creating one takes the `stamp` of the input's files. That and `check` are collective."""

    def __init__(self, stack: Stack, copy: Copy, ranks: Ranks) -> None:
        self._stack = stack
        self._copy = copy
        self._ranks = ranks
        self._watchers = min(copy.viewers, _MOST_WATCHERS)
        self._list_parts = stack.stored.list_parts or stack.stored.files.copy
        self._log = ReadLog()
        self._compare: Callable[[], None] | None = None
        self._place = min(stack.stored.files).resolve()
        self.name = f"{stack.name}, from {self._place}"

        self._began = time.monotonic()
        self.stamp = self._proven_stamp = self._take_stamp()
        self._looking_seconds = (time.monotonic() - self._began) * self._watchers

    def log_reads(self) -> None:
        """Log all further reads, which shows an input that held other pixels only for a while."""
        self._stack.wrap_arrays(self._log.logging)

    def settle_doubts_by(self, compare: Callable[[], None]) -> None:
        """`compare` is collective, and raises `InputError` unless the input is still what the survey found."""
        self._compare = compare

    def check(self) -> None:
        """Refuse to go on unless all that the run has read so far is what the input held at first, and holds now."""
        self._ranks.barrier()  # or a rank might still be reading what another has looked at already
        stamp = self._take_stamp()
        if stamp != self._proven_stamp:
            try:
                self._prove_unchanged()
            except InputError as error:
                raise InputError(
                    f"{self._stack.name} was changed while this run was reading it ({error}), so nothing is "
                    "published; give the command again once nothing else writes there"
                ) from None
            self._proven_stamp = stamp
        self._log.clear()

    def is_surely_untouched(self) -> bool:
        """Return whether the files look as they did at the last `check`, on this rank alone.

        The answer is also no where nodes have their own copies, or where looking again would take too much time.
        """
        started = time.monotonic()
        allowed = _GRACE_SECONDS + _SHARE_OF_TIME * (started - self._began)
        if self._copy.viewers < self._ranks.size or self._looking_seconds > allowed:
            return False
        stamp = sum(map(self._share_of_stamp, range(self._watchers))) % MODULUS
        self._looking_seconds += time.monotonic() - started
        return stamp == self._proven_stamp

    def _prove_unchanged(self) -> None:
        assert self._compare
        self._compare()
        with self._ranks.together(), reading(self._stack.name):
            if not self._log.is_repeatable():
                raise InputError("it held other pixels for a while")

    def _take_stamp(self) -> int:
        share = 0
        if self._copy.number < self._watchers:
            share = self._share_of_stamp(self._copy.number)
        return totals(self._ranks, [share])[0]

    def _share_of_stamp(self, watcher: int) -> int:
        share = 0
        if watcher == 0:  # files on two disks can agree in all else
            share = int.from_bytes(hashlib.blake2b(os.fsencode(self._place), digest_size=8).digest())
        with suppress(OSError):  # parts that cannot be listed are missing from the stamp
            for part in self._list_parts():
                if zlib.crc32(os.fsencode(part.name)) % self._watchers == watcher:
                    share += trees.stamp(part, must_be_settled=True)
        return share
