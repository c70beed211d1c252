"""What this process may still take, with whom it shares that, and what else runs on its node."""

import ctypes
import gc
import math
import mmap
import os
import resource
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

PROC, CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# Above `memory.high` a job is not killed, but is slowed to a crawl. The last name is of version 1.
_CGROUP_MEMORY_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")
_SPARE_FILES = 64  # for the output, scratch files, imports and MPI's connections
_REUSED_BYTES = 12 << 20
_UNTOUCHED_DATA = 56 << 20  # BLAS's buffer, and the stacks of two helping threads
_THREAD_ARENA = 64 << 20  # the addresses that glibc sets aside for a thread's allocations


@dataclass(frozen=True)
class Limit:
    """A limit on memory. It leaves `room` bytes for all processes on this node whose limit has the same `owner`."""

    name: str
    owner: str
    room: int


def size_text(size: float) -> str:
    """Bytes, for people."""
    power = min(max(int(size).bit_length() - 1, 0) // 10, 6)
    return f"{size / 1024**power:.4g} {('B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB')[power]}"


def _table(path: Path) -> dict[str, int]:
    """A file of names and numbers, or nothing where the system has no such file."""
    try:
        lines = path.read_text().splitlines()
    except OSError:
        return {}
    numbers = {}
    for line in lines:
        words = line.split()
        if len(words) > 1 and words[1].isdigit():
            name = words[0].rstrip(":")
            numbers[name] = int(words[1])
    return numbers


def memory_limits() -> Iterator[Limit]:
    """The limits of the node, of every cgroup around this process, and of the process itself."""
    available = _table(PROC / "meminfo").get("MemAvailable")
    yield Limit(
        "this node", "node", available * 1024 if available else os.sysconf("SC_PHYS_PAGES") * resource.getpagesize()
    )
    yield from _cgroup_limits()
    yield from _process_limit("ulimit -d", resource.RLIMIT_DATA, "VmData", _UNTOUCHED_DATA)
    yield from _process_limit("ulimit -v", resource.RLIMIT_AS, "VmSize", _UNTOUCHED_DATA + _THREAD_ARENA)


def _process_limit(name: str, kind: int, key: str, untouched: int) -> Iterator[Limit]:
    """Yield a limit on the process's address space.

    It also counts the `untouched` bytes that a run reserves and hardly uses.
    """
    size, _ = resource.getrlimit(kind)
    if size != resource.RLIM_INFINITY:
        used = _table(PROC / "self/status").get(key, 0) * 1024
        yield Limit(name, f"{os.getpid()}:{key}", size - used - untouched)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of all around it. A limit at any level binds the process."""
    lines: list[str] = []
    with suppress(OSError):
        lines = (PROC / "self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers:  # version 2 has one tree for all
            root = CGROUPS
        elif controller in controllers.split(","):
            root = CGROUPS / controller
        else:
            continue
        own = Path(path.lstrip("/"))
        for level in (own, *own.parents):
            yield root / level


def _numbers(*files: Path) -> list[int]:
    """Read the numbers in some files of a cgroup. Return none if a file is absent, or says "max"."""
    numbers: list[int] = []
    try:
        for file in files:
            numbers += map(int, file.read_text().split())
    except (OSError, ValueError):
        return []
    return numbers


def _cgroup_limits() -> Iterator[Limit]:
    """The page cache gives way, so it does not count as used."""
    for folder in _cgroups("memory"):
        sizes = []
        for name in _CGROUP_MEMORY_FILES:
            sizes += _numbers(folder / name)
        if sizes:
            statistics = _table(folder / "memory.stat")
            used = statistics.get("anon", statistics.get("total_rss", 0))
            yield Limit("the job's cgroup", str(folder), min(sizes) - used)


def usable_cores() -> int:
    """The number of cores that this process may run on, and no more than any cgroup's quota is worth."""
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    for folder in _cgroups("cpu"):
        numbers = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(numbers) == 2 and numbers[0] > 0:
            quota, period = numbers
            cores = min(cores, math.ceil(quota / period))
    return cores


def resident_bytes() -> int:
    """The memory that this process holds now."""
    return _table(PROC / "self/status").get("VmRSS", 0) * 1024


@cache
def c_library() -> ctypes.CDLL:
    """Load the C library, once: each `CDLL` makes a class, which only the garbage collector can free."""
    return ctypes.CDLL(None, use_errno=True)


def give_back_memory() -> None:
    """Return to the system what has been freed. The C library would keep much of it."""
    gc.collect()
    with suppress(AttributeError):
        c_library().malloc_trim(0)


def give_back_code(name: str) -> None:
    """Take the code of the libraries whose file names contain `name` out of this process's resident memory.

    The system maps it again if it is called. Do nothing except on Linux.
    """
    lines: list[str] = []
    with suppress(OSError):
        lines = (PROC / "self/maps").read_text(errors="replace").splitlines()
    for line in lines:
        addresses, permissions, *_, path = line.split()
        if permissions == "r-xp" and name in Path(path).name.lower():
            start, end = (int(address, 16) for address in addresses.split("-"))
            c_library().madvise(ctypes.c_void_p(start), ctypes.c_size_t(end - start), mmap.MADV_DONTNEED)


@cache
def reuse_freed_memory() -> None:
    """Spare small runs the page faults of fresh memory, which take a quarter of their time.

    glibc returns freed memory at once until it has seen a block this large go, as most NumPy programs soon show it.
    """
    with suppress(AttributeError):
        library = c_library()
        library.malloc.restype = ctypes.c_void_p
        library.free(ctypes.c_void_p(library.malloc(ctypes.c_size_t(_REUSED_BYTES))))


def allow_open_files() -> bool:
    """Whether one more file can be opened with some to spare, after raising the soft limit if need be."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    lowest_free = os.open(os.devnull, os.O_RDONLY)
    os.close(lowest_free)
    wanted = lowest_free + _SPARE_FILES
    if soft == resource.RLIM_INFINITY or wanted <= soft:
        return True
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (2 * wanted if hard < 0 else min(2 * wanted, hard), hard))
    return wanted <= resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def files_to_keep_open(wanted: int) -> int:
    """How many files may stay open: those wanted, up to a quarter of the limit, which is raised if need be."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = 4 * wanted
    if soft == resource.RLIM_INFINITY or needed <= soft:
        return wanted
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed if hard < 0 else min(needed, hard), hard))
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return max(min(wanted, soft // 4), 1)


def file_system(path: Path) -> str:
    """The type of the file system that holds a file, or nothing where the system does not say."""
    return _mounted_type(path.stat().st_dev)


@cache
def _mounted_type(device: int) -> str:
    with suppress(OSError):
        for row in map(str.split, (PROC / "self/mountinfo").read_text(errors="replace").splitlines()):
            if row[2] == f"{os.major(device)}:{os.minor(device)}":
                return row[row.index("-") + 1].removeprefix("fuse.")
    return ""


def process_mark(pid: int | None = None) -> list[str] | None:
    """The node, and the number and start of a running process on it. None if there is none to be seen."""
    pid = pid or os.getpid()
    with suppress(OSError):
        node = socket.gethostname(), (PROC / "sys/kernel/random/boot_id").read_text(), (PROC / "self/ns/pid").readlink()
        state, *fields = (PROC / f"{pid}/stat").read_text().rpartition(")")[2].split()
        return None if state in "ZX" else [" ".join(map(str, (*node, os.getuid()))), str(pid), fields[18]]
    return None


def is_running(mark: list[str] | None) -> bool | None:
    """Whether the process with this mark still runs. None for one of another node or user, which cannot be told."""
    own = process_mark()
    if not mark or not own or mark[0] != own[0]:
        return None
    return process_mark(int(mark[1])) == mark
