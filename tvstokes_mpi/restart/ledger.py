"""The record of the finished planes, kept beside them, by which the same command takes up a run that failed late."""

import hashlib
import json
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk import files
from tvstokes_mpi.io.disk.room import reserve
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.writing.claim import Claim
from tvstokes_mpi.options import DETECTOR, Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.restart.moments import Finished
from tvstokes_mpi.version import __version__

NAME = "ledger"

# The options that decide the result. Schwarz's iterates also depend on its subdomains.
_DECISIVE = (
    "method",
    "variant",
    "sigma",
    "delta",
    "alpha",
    "epsilon",
    "data_range",
    "tune",
    "precision",
    "nan",
    "stop",
    "noise",
    *DETECTOR,
    "strength",
    "hot_pixels",
    "colour",
    "refine",
    "missing",
    "volume",
    "spacing",
    "tile",
)
_DECISIVE_FOR_SCHWARZ = ("grid", "overlap", "inner_iter", "relaxation")
_ROOM, _ROOM_PER_PLANE = 1 << 17, 1 << 9  # bytes; a plane's record takes about half as much


def decisive(options: Options) -> dict[str, Any]:
    """What a run must share with another to continue it."""
    names = _DECISIVE + (_DECISIVE_FOR_SCHWARZ if options.method == "schwarz" else ())
    names += ("save",) if options.colour == "joint" else ()  # the finished colours' tau is kept only on request
    values = {name: getattr(options, name) for name in names}
    values |= {"tol": options.tolerance, "max_iter": options.cap, "noise": options.noise_model}
    return {name: "x".join(map(str, v)) or "none" if isinstance(v, tuple) else v for name, v in values.items()}


def command_mark(stack: Stack, options: Options) -> str:
    """Equal for commands that make the same output of the same pixels. Only this release's count."""
    output = options.save, options.output_dtype, options.history, options.compression
    return hashlib.sha256(repr((__version__, stack.axes, stack.dtype, decisive(options), output)).encode()).hexdigest()


def pixel_mark(digests: list[int]) -> str:
    """Equal for images with the same pixels."""
    return hashlib.sha256(np.array(digests, "<u8").tobytes()).hexdigest()


class Ledger:
    """Creating one reads what an earlier run of this `command` left. That and all methods are collective."""

    def __init__(self, claim: Claim, target: Path, command: str, ranks: Ranks) -> None:
        self._claim, self._target, self._ranks, self._path = claim, target, ranks, claim.folder / NAME
        self._marks: dict[str, Any] = {"command": command}
        saved = {}
        with suppress(OSError, ValueError, zlib.error):
            if ranks.rank == 0:
                saved = json.loads(zlib.decompressobj().decompress(self._path.read_bytes()))
        self._saved: dict[str, Any] = ranks.share(saved if saved.get("command") == command else {})
        self.is_complete = bool(self._saved.get("is_complete"))

    def shared(self, pixels: str) -> dict[str, Any]:
        """What `Surveyed.settle` gave. From here on, the record counts only if it is of these `pixels`."""
        self._marks["pixels"], self._saved = pixels, self._saved if self._saved.get("pixels") == pixels else {}
        return dict(self._saved.get("shared", {}))

    def finished_planes(self, shared: dict[str, Any]) -> dict[int, Finished]:
        """The planes or tiles on record."""
        self._marks["shared"], saved, self._saved = shared, self._saved, {}
        return {unit: Finished(*each) for unit, each in saved["planes"]} if saved.get("shared") == shared else {}

    def prepare(self, planes: int, anew: bool) -> None:
        """Claim its room now: it is needed most when the disk is full."""
        self._count = planes
        if anew or not self._ranks.share(self._path.exists()):
            reserve(self._ranks, self._path, self._target, _ROOM + planes * _ROOM_PER_PLANE, surely=True)

    def save(self, finished: dict[int, Finished]) -> bool:
        """Put these planes on record, and keep the hidden folder. Returns whether that could be done."""
        try:
            with self._ranks.together(), opening(self._target, "write"):
                if self._ranks.rank == 0:
                    self._claim.confirm()
                    text = json.dumps(
                        self._marks | {"planes": list(finished.items()), "is_complete": len(finished) == self._count}
                    )
                    with files.writing(self._path, shared=False) as put:
                        put(0, zlib.compress(text.encode(), 1))
                    files.flush(self._path)
        except InputError:
            return False
        self._claim.keep = True
        return True
