"""Noticing an input that changes while a run reads it."""

import os
import zlib
from contextlib import suppress

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.digest import totals
from tvstokes_mpi.io.disk.trees import stamp
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.io.reading.agreement import Copy
from tvstokes_mpi.parallel.ranks import Ranks

_MOST_WATCHERS = 16  # ranks for each copy of the input. Each lists the parts, so more would only crowd the disk


class InputWatch:
    """Creating one notes the names, sizes and times of the input's files. That and `check` are collective."""

    def __init__(self, stored: Stored, copy: Copy, ranks: Ranks) -> None:
        self._stored = stored
        self._copy = copy
        self._ranks = ranks
        self._list_parts = stored.list_parts or stored.files.copy
        self.name = f"{stored.name}, from {min(stored.files).resolve()}"  # which the stamp does not tell
        self.stamp = self._take_stamp()

    def check(self) -> None:
        """Refuse to go on if any of those has changed."""
        self._ranks.barrier()  # or a rank might still be reading what another has looked at already
        if self._take_stamp() != self.stamp:
            raise InputError(
                f"{self._stored.name} was changed while this run was reading it, so nothing is published; "
                "give the command again once nothing else writes there"
            )

    def _take_stamp(self) -> int:
        watchers = min(self._copy.viewers, _MOST_WATCHERS)
        share = 0
        if self._copy.number < watchers:
            with suppress(OSError):  # parts that cannot be listed are missing from the stamp
                for part in self._list_parts():
                    if zlib.crc32(os.fsencode(part.name)) % watchers == self._copy.number:
                        share += stamp(part)
        return totals(self._ranks, [share])[0]
