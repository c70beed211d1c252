"""A log of what a run has read from its input, by which it can prove later that the input still holds the same."""

import threading
import zlib

import numpy as np

from tvstokes_mpi.io.image.arrays import Computed, Readable
from tvstokes_mpi.io.image.regions import Index
from tvstokes_mpi.system.spool import Spool
from tvstokes_mpi.workspace import Array


class ReadLog:
    """The index and the checksum of each read that this rank has made since the log was last cleared."""

    def __init__(self) -> None:
        self._arrays: list[Readable] = []
        self._reads: Spool[tuple[int, Index, int]] = Spool()  # each with the number of its array first
        self._lock = threading.Lock()

    def logging(self, array: Readable) -> Readable:
        """Return the same array, whose reads go into this log."""
        number = len(self._arrays)
        self._arrays.append(array)

        def read(index: Index) -> Array:
            values = array[index]
            checksum = _checksum(values)
            with self._lock:
                self._reads.append((number, index, checksum))
            return values

        return Computed(array.shape, array.dtype, read)

    def is_repeatable(self) -> bool:
        """Read everything in the log again, and return whether it is what it was."""
        return all(_checksum(self._arrays[number][index]) == checksum for number, index, checksum in self._reads)

    def clear(self) -> None:
        self._reads = Spool()


def _checksum(values: Array) -> int:
    return zlib.crc32(np.ravel(values).view(np.uint8).data)
