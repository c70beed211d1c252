"""Counting a run's calls on its files, by strace."""

import re
import subprocess
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from toolkit.processes import ENVIRONMENT, MPIEXEC

_READS, _WRITES = ("read", "pread64", "preadv", "preadv2"), ("write", "pwrite64", "pwritev")
_TRANSFER = re.compile(r"(\w+)\(\d+<([^>]*)>.* = (\d+)$")
_OPEN = re.compile(r"openat\(.* = \d+<([^>]*)>$")
_BOOKKEEPING = re.compile(r"/(owner|journal-\w+|receipt|bookmarks)$")
_CROWDED = {"OMP_NUM_THREADS": "1", "OMPI_MCA_rmaps_base_oversubscribe": "1", "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}


@dataclass
class Calls:
    """Of all ranks together, on some files."""

    reads: int = 0
    bytes_read: int = 0
    writes: int = 0
    bytes_written: int = 0
    opens: Counter = field(default_factory=Counter)  # by file

    @property
    def opens_of_a_file(self) -> float:
        """In the mean."""
        return self.opens.total() / len(self.opens)

    @property
    def count(self) -> int:
        return self.reads + self.writes + self.opens.total()

    @property
    def bytes_of_a_call(self) -> float:
        return (self.bytes_read + self.bytes_written) / (self.reads + self.writes)

    def add(self, call: str, size: int) -> None:
        if call in _READS:
            self.reads += 1
            self.bytes_read += size
        else:
            self.writes += 1
            self.bytes_written += size


@dataclass
class Traced:
    input: Calls = field(default_factory=Calls)
    output: Calls = field(default_factory=Calls)  # with its hidden files, but for those that only keep the books
    unpacked: Calls = field(default_factory=Calls)


def trace(source: Path, target: Path, *options: object, ranks: int = 1, timeout: float = 900) -> Traced:
    """Run the command."""
    launcher = [MPIEXEC, "-n", ranks] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "tvstokes_mpi", "denoise", source, target, "--quiet", *options]
    traced = Traced()
    with tempfile.TemporaryDirectory() as logs:
        tracer = ["strace", "-ff", "-y", "-s0", "--seccomp-bpf", "-e", ",".join(("openat", *_READS, *_WRITES))]
        words = map(str, [*tracer, "-o", f"{logs}/log", *command])
        subprocess.run(list(words), env=ENVIRONMENT | _CROWDED, stdin=subprocess.DEVNULL, check=True, timeout=timeout)
        for log in Path(logs).iterdir():
            for line in log.read_text().splitlines():
                _enter(traced, line, source, target)
    return traced


def _enter(traced: Traced, line: str, source: Path, target: Path) -> None:
    if opened := _OPEN.match(line):
        calls = _calls_of(traced, opened[1], source, target)
        if calls and not _is_folder(opened[1], line, target):
            calls.opens[opened[1]] += 1
    elif (moved := _TRANSFER.match(line)) and (calls := _calls_of(traced, moved[2], source, target)):
        calls.add(moved[1], int(moved[3]))


def _is_folder(path: str, line: str, target: Path) -> bool:
    """Folders are opened to be listed or flushed. A hidden one has since become the output."""
    below = re.sub(r".*\.partial/[^/]*/?(output/?)?", "", path)
    return "O_DIRECTORY" in line or (target / below).is_dir()


def _calls_of(traced: Traced, path: str, source: Path, target: Path) -> Calls | None:
    if Path(path).is_relative_to(source):
        return traced.input
    if not path.startswith(f"{target.parent}/.{target.name}.partial/") or _BOOKKEEPING.search(path):
        return None
    return traced.unpacked if "/unpacked-" in path else traced.output
