"""The list of finished units of work, in a file beside their pixels. docs/formats.md has the layout.

Nothing in it is trusted: a later run takes a unit over only if the stage still holds what the entry's digests say.
So a line that is lost or damaged costs only its unit's work.
"""

import itertools
import json
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk import files
from tvstokes_mpi.planning.tile_settings import TilePlan
from tvstokes_mpi.restart.job import Job
from tvstokes_mpi.restart.ledger import Finished
from tvstokes_mpi.restart.serial import UnknownKey, from_json, from_plain, to_json
from tvstokes_mpi.version import __version__

FORMAT_VERSION = 1
STEM = "journal"

_COMMITTED = b'"committed"'  # the input had not changed when the units above were solved
_BLOCK = 1 << 18  # bytes read at a time
_WRITE_SECONDS = 0.1  # for which lines are gathered into one write
_SPARE_BYTES, _PLANE_BYTES, _TILE_BYTES = 1 << 17, 1280, 640  # the last two are for each component of a unit


@dataclass(frozen=True)
class Header:
    """The first line. `input_stamp` is that of the input's files when the run began."""

    job: Job
    tiles: TilePlan | None
    input_stamp: int
    release: str = __version__
    format_version: int = FORMAT_VERSION


def journal_bytes(planes: int, tiles: int) -> int:
    """The room for the entries of so many planes, or of so many tiles, counted once for each component."""
    return _SPARE_BYTES + planes * _PLANE_BYTES + tiles * _TILE_BYTES


class Journal:
    """Rank 0's end of a journal. The file must exist, and should have its room.

    While `is_input_untouched` says so, entries are vouched for as they are written. They then outlast a kill even if
    the input is touched afterwards.
    """

    def __init__(self, path: Path, header: Header, is_input_untouched: Callable[[], bool]) -> None:
        self._is_input_untouched = is_input_untouched
        self._path = path
        self._end = 0
        self._unwritten = [_line(to_json(header))]
        self._written_at = time.monotonic()

    def append(self, finished: Finished) -> None:
        """A failure here must not end the run. It comes up again at the next `commit`."""
        self._unwritten.append(_line(to_json(finished)))
        if time.monotonic() - self._written_at >= _WRITE_SECONDS:
            if self._is_input_untouched():
                self._unwritten.append(_line(_COMMITTED))
            with suppress(OSError):
                self._write()

    def commit(self) -> None:
        """Vouch that all entries so far were made from the job's pixels, and put them on the disk."""
        self._unwritten.append(_line(_COMMITTED))
        self._write()
        files.flush(self._path)

    def _write(self) -> None:
        self._written_at = time.monotonic()
        text = b"".join(self._unwritten)
        with files.OpenFile.for_writing(self._path) as file:
            file.put(self._end, text)
        self._end += len(text)
        self._unwritten = []


@dataclass(frozen=True)
class EarlierJournal:
    """A journal that is there to be read."""

    path: Path
    header: Header

    def entries(self, input_stamp: int) -> Iterator[Finished]:
        """Yield the finished units that were surely made from the job's pixels.

        If the input's files have been touched since, it may have held other pixels for a while. Then only the entries
        before the last commit count.
        """
        last = None
        if input_stamp != self.header.input_stamp:
            last = max((n for n, line in enumerate(_lines(self.path)) if line == _COMMITTED), default=0)
        for n, line in enumerate(_lines(self.path)):
            if n == last:
                return
            if n > 0 and line != _COMMITTED:
                yield from_json(Finished, line)


def journals_in(folder: Path) -> list[EarlierJournal]:
    """Return the journals in an output's hidden folder, but for those whose first line is lost."""
    found = []
    for path in sorted(folder.glob(f"{STEM}-*")):
        with suppress(StopIteration, ValueError, TypeError, KeyError, AttributeError):
            document = json.loads(next(_lines(path)))
            if "job" in document:
                found.append(EarlierJournal(path, from_plain(Header, document)))
    return found


def check_readable(folder: Path) -> None:
    """Refuse a hidden folder in which a later release has left work. This one would throw that away."""
    what = f"the unfinished work in {folder}"
    for path in folder.glob(f"{STEM}-*"):
        for line in _lines(path):
            document = json.loads(line)
            if line == _COMMITTED:
                continue
            if document.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
                raise InputError(
                    f"{what} has format version {document['format_version']}; "
                    f"upgrade tvstokes_mpi to go on from it, or delete {folder} to start afresh"
                )
            try:
                from_plain(Header if "format_version" in document else Finished, document)
            except UnknownKey as unknown:
                raise unknown.refusal(what, folder) from None
            if "unit" in document:  # one release wrote them all
                break


def _line(text: bytes) -> bytes:
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _lines(path: Path) -> Iterator[bytes]:
    """The texts of the lines that match their checksums. Room that was not used, or was lost, reads as zeros."""
    rest = b""
    with suppress(OSError), files.OpenFile.for_reading(path) as file:
        for offset in itertools.count(0, _BLOCK):
            block = file.get(offset, _BLOCK)
            if not block:
                return
            *lines, rest = (rest + block.replace(b"\0", b"")).split(b"\n")
            for line in lines:
                _, _, text = line.partition(b" ")
                if _line(text) == line + b"\n":
                    yield text
