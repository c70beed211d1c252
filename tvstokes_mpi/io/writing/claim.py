"""One run's hold on the hidden folder in which a file is made.

File locks cannot give it: on many clusters they hold only within a node, or do not exist. So the folder has an `owner`
file, which its run rewrites every second. A run that is wrongly taken for dead can do no harm, since each works in
files of its own names and looks at `owner` again before it publishes.
"""

import fcntl
import json
import os
import socket
import threading
import time
import uuid
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import IO

from tvstokes_mpi.errors import Checkpointed, InputError
from tvstokes_mpi.io.disk.caches import exists, refresh
from tvstokes_mpi.io.disk.files import load, remove
from tvstokes_mpi.io.disk.trees import walk
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.writing.publishing import partial_name
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.system.machine import is_running, process_mark

_BEAT_SECONDS = 1.0
_SILENCE_SECONDS = 15.0  # after which a run on another node counts as dead
_APPEARANCE_SECONDS = 3.0  # for a new file to show on other nodes
_POLL_SECONDS = 0.1
_ATTEMPTS = 10


@dataclass(frozen=True)
class _Owner:
    """What the `owner` file says. All is empty if there is none, or if it is just being written."""

    name: str = ""
    node: str = ""
    process: list[str] | None = None  # as from `process_mark`
    beat: str = ""  # changes every second, and keeps its length


class Claim:
    """Creating one is collective. It refuses a second run, and a folder that some rank does not see."""

    def __init__(self, target: Path, role: str, ranks: Ranks, cleanup: ExitStack) -> None:
        self._title = f"the {role} {target}"
        self.folder = partial_name(target)
        self.name = ranks.share(uuid.uuid4().hex[:16])
        self.keeps_contents = True  # whether what the folder holds must outlive this run
        self._owner = self.folder / "owner"
        self._is_taker = ranks.rank == 0
        cleanup.push(self._release)
        with ranks.together(), opening(target, "write"):
            if ranks.rank == 0:
                self._take(cleanup)
        with ranks.together(naming=True):
            self._await_sight()

    def file(self, stem: str, suffix: str = "") -> Path:
        """A name in the folder that no other run uses."""
        return self.folder / f"{stem}-{self.name}{suffix}"

    def confirm(self) -> None:
        """Refuse to go on if the folder is no longer this run's."""
        if not self._is_ours():
            raise InputError(f"another run has taken over {self._title}, or {self.folder} was removed")

    def clear(self, *kept: Path) -> None:
        """Remove what the folder holds, except for the `kept` files."""
        for entry in list(self.folder.iterdir()):
            if entry != self._owner and entry not in kept:
                remove(entry)

    def held_bytes(self) -> int:
        """What the folder's files take of the disk."""
        return sum(entry.status.st_blocks * 512 for entry in walk(self.folder) if entry.status)

    def _read_owner(self) -> _Owner:
        with suppress(OSError, ValueError, TypeError):
            return _Owner(**json.loads(load(self._owner)))
        return _Owner()

    def _is_ours(self) -> bool:
        return self._read_owner().name == self.name

    def _take(self, cleanup: ExitStack) -> None:
        refresh(self.folder)
        if self.folder.is_file():  # half a checkpoint, from a release that made it without a folder
            self.folder.unlink()
        if exists(self._owner) and not self._owner_lives():
            self._owner.unlink(missing_ok=True)
        try:
            file = cleanup.enter_context(self._create_owner())
        except FileExistsError:
            message = f"another run is writing {self._title}"
            if node := self._read_owner().node:
                message += f", from node {node}"
            raise InputError(message) from None
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        self._start_heartbeat(file.fileno(), cleanup)

    def _create_owner(self) -> IO[bytes]:
        """Another run that ends, or is refused, removes the folder if it finds it empty. Then this begins again."""
        for _ in range(_ATTEMPTS):
            with suppress(FileExistsError):
                self.folder.mkdir()
            with suppress(FileNotFoundError):
                return self._owner.open("xb", buffering=0)
            refresh(self.folder)
        return self._owner.open("xb", buffering=0)

    def _start_heartbeat(self, descriptor: int, cleanup: ExitStack) -> None:
        owner = _Owner(self.name, socket.gethostname(), process_mark())
        stop = threading.Event()

        def beat() -> None:
            now = replace(owner, beat=f"{time.monotonic():020.3f}")
            os.pwrite(descriptor, json.dumps(asdict(now)).encode(), 0)
            os.fsync(descriptor)

        def keep_beating() -> None:
            while not stop.wait(_BEAT_SECONDS):
                with suppress(OSError):
                    beat()

        try:
            beat()
        except OSError:
            self._owner.unlink()
            raise
        heart = threading.Thread(target=keep_beating, daemon=True)
        heart.start()
        cleanup.callback(heart.join)
        cleanup.callback(stop.set)

    def _owner_lives(self) -> bool:
        """A process of this node can be asked. Of any other we know only whether it writes, or holds a lock."""
        first = self._read_owner()
        deadline = time.monotonic() + _SILENCE_SECONDS
        while (running := is_running(first.process)) is not False:
            if self._read_owner() != first or not exists(self._owner):
                return True
            if time.monotonic() > deadline:
                return running or self._is_locked()  # suspended
            time.sleep(_POLL_SECONDS)
        return self._read_owner() != first  # another newcomer may have been quicker

    def _is_locked(self) -> bool:
        with suppress(OSError), self._owner.open("r+b") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
        return False

    def _await_sight(self) -> None:
        deadline = time.monotonic() + _APPEARANCE_SECONDS
        while not self._is_ours():
            if time.monotonic() > deadline:
                raise InputError(f"{self._title} must be on a file system that all nodes share, and it is not")
            time.sleep(_POLL_SECONDS)
            refresh(self.folder)

    def _release(self, kind: type[BaseException] | None, *_: object) -> None:
        """Rank 0 does this, unless another meets an exception of a `kind` that may end the job before rank 0 can."""
        is_joint = kind is None or issubclass(kind, InputError | Checkpointed)
        if is_joint and not self._is_taker:
            return
        with suppress(OSError):
            if self._is_ours():
                if not self.keeps_contents:
                    self.clear()
                self._owner.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()
