"""Lists that grow with the length of a run, kept in a temporary file instead of in memory."""

import os
import pickle
import tempfile
import weakref
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import IO, Any, Generic, TypeVar

T = TypeVar("T")

_MOST_IN_MEMORY = 1 << 18  # bytes
_LENGTH_BYTES = 8


class Spool(Generic[T]):
    """A list to which values can only be appended. Where no temporary file can be written, it stays in memory."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._filed = 0  # bytes
        self._rest = bytearray()
        self._next_attempt = _MOST_IN_MEMORY

    def append(self, value: T) -> int:
        """Add a value, and return the position from which `at` reads it."""
        position = self._filed + len(self._rest)
        data = pickle.dumps(value)
        self._rest += len(data).to_bytes(_LENGTH_BYTES) + data
        if len(self._rest) >= self._next_attempt:
            with suppress(OSError):
                self._move_to_file()
            self._next_attempt = len(self._rest) + _MOST_IN_MEMORY
        return position

    def at(self, position: int) -> T:
        value: T = pickle.loads(self._get(position + _LENGTH_BYTES, self._length_at(position)))
        return value

    def __iter__(self) -> Iterator[T]:
        position = 0
        while position < self._filed + len(self._rest):
            yield self.at(position)
            position += _LENGTH_BYTES + self._length_at(position)

    def _length_at(self, position: int) -> int:
        return int.from_bytes(self._get(position, _LENGTH_BYTES))

    def _get(self, position: int, size: int) -> bytes:
        if self._file and position < self._filed:
            return os.pread(self._file.fileno(), size, position)
        start = position - self._filed
        return bytes(self._rest[start : start + size])

    def _move_to_file(self) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (it lasts as long as the spool)
            weakref.finalize(self, self._file.close)
        if os.pwrite(self._file.fileno(), self._rest, self._filed) == len(self._rest):
            self._filed += len(self._rest)
            self._rest = bytearray()


class SpooledList(Sequence[T]):
    """The values at some `positions` of a spool, in that order. It is pickled as a plain list."""

    def __init__(self, spool: Spool[T], positions: Iterable[int]) -> None:
        self._spool = spool
        self._positions = array("q", positions)

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return SpooledList(self._spool, self._positions[index])
        return self._spool.at(self._positions[index])

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (), None, iter(self)
