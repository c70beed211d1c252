"""Giving the output, the report and the preview their names.

The output comes last, so that where it is, the others are too. A receipt is written first, by which the same command
knows these files for its own after a kill. It lies in the hidden folder, and for `--resume` also with the output.
"""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk import files
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.formats.base import Writer
from tvstokes_mpi.io.writing.claim import Claim
from tvstokes_mpi.io.writing.publishing import partial_name, publish
from tvstokes_mpi.io.writing.targets import check_targets, check_writable
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.ranks import Ranks

RECEIPT = "receipt"
STANDARD_OUTPUT = Path("-")

_ATTRIBUTE = "user.tvstokes.receipt"


def _signature(path: Path) -> list[int]:
    """What a change of name leaves as it is."""
    with suppress(OSError):
        found = path.stat()
        return [found.st_size, found.st_mtime_ns]
    return []


class Delivery:
    """Creating one refuses names that are taken or cannot be written. That and all methods are collective."""

    def __init__(self, writer: Writer, options: Options, command: str, ranks: Ranks) -> None:
        self._options, self._ranks, self._writer, target = options, ranks, writer, writer.target
        paths = {"output": target, "report": options.report, "preview": options.preview}
        self._paths = {role: path for role, path in paths.items() if path and path != STANDARD_OUTPUT}
        self._receipt: dict[str, Any] = {"command": command}
        self._earlier: dict[str, Any] = {}
        self._ours: set[str] = set()  # the files that an earlier run of this command delivered
        with ranks.together():
            if ranks.rank == 0:
                self._earlier = {} if options.overwrite else self._earlier_receipt(target)
                if self._earlier.get("command") == command:
                    files = self._earlier["files"]
                    self._ours = {role for role, path in self._paths.items() if _signature(path) == files.get(role)}
                if "output" in self._ours and (self._ours != set(self._paths) or options.report == STANDARD_OUTPUT):
                    self._ours = set()
                self._check()
        self.seems_done = ranks.share("output" in self._ours)

    def _earlier_receipt(self, target: Path) -> dict[str, Any]:
        with suppress(OSError, ValueError):
            return dict(json.loads((partial_name(target) / RECEIPT).read_bytes()))
        with suppress(OSError, ValueError, AttributeError):
            return dict(json.loads(os.getxattr(target, _ATTRIBUTE))) if self._options.resume else {}
        return {}

    def _check(self) -> None:
        options = self._options
        targets = self._paths | ({"checkpoint": options.checkpoint} if options.checkpoint else {})
        replaceable = set(targets) if options.overwrite else self._ours | ({"checkpoint"} if options.resume else set())
        check_targets(targets, replaceable, self._writer)
        check_writable(targets)

    def is_done(self, pixels: str) -> bool:
        """Whether all has been delivered, from these `pixels`. If only a part has, that is taken back."""
        self._receipt["pixels"] = pixels
        with self._ranks.together():
            if self._ours and self._earlier["pixels"] != pixels:
                self._ours = set()
                self._check()
            for role in () if self.seems_done else self._ours:
                with opening(self._paths[role], "replace"):
                    self._paths[role].resolve().unlink()
        return self.seems_done

    def deliver(self, claim: Claim, output: Path, contents: dict[str, bytes]) -> None:
        """`output` is its hidden name, and `contents` are rank 0's, of the others."""
        hidden = {role: partial_name(path) for role, path in self._paths.items() if role != "output"}
        with self._ranks.together():
            if self._ranks.rank == 0:
                try:
                    for role, path in hidden.items():
                        with opening(self._paths[role], "write"):
                            files.save(path, contents[role])
                    claim.confirm()
                    self._write_receipt(claim, hidden | {"output": output})
                    for role, path in hidden.items():
                        with opening(self._paths[role], "write"):
                            publish(path, self._paths[role], self._options.overwrite)
                finally:
                    for path in hidden.values():
                        with suppress(OSError):
                            path.unlink()
                self._publish_output(output, claim.name)

    def _write_receipt(self, claim: Claim, hidden: dict[str, Path]) -> None:
        text = json.dumps(self._receipt | {"files": {role: _signature(path) for role, path in hidden.items()}}).encode()
        with opening(self._paths["output"], "write"):
            files.save(claim.folder / RECEIPT, text)
        if self._options.checkpoint:
            with suppress(OSError, AttributeError):  # not every system has extended attributes
                os.setxattr(hidden["output"], _ATTRIBUTE, text)

    def _publish_output(self, hidden: Path, run_name: str) -> None:
        target = self._paths["output"]
        with opening(target, "write"):
            try:
                publish(hidden, target, self._options.overwrite)
            except FileExistsError:
                spare = target.with_stem(f"{target.stem}-{run_name[:8]}")
                publish(hidden, spare, replace=False)
                raise InputError(f"{target} was created while this run was working; the result is in {spare}") from None
