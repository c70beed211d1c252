"""The receipt by which a run knows the files that an earlier run of its job has published.

It is written before they get their names. It lies in the hidden folder, and for --resume or a batch also in an
extended attribute of the output, which outlasts that folder.
"""

import os
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tvstokes_mpi.io.disk import files
from tvstokes_mpi.io.disk.caches import exists, refresh
from tvstokes_mpi.io.disk.trees import stamp
from tvstokes_mpi.io.writing.publishing import partial_name
from tvstokes_mpi.restart.job import Job
from tvstokes_mpi.restart.serial import from_json, to_json

FORMAT_VERSION = 2
NAME = "receipt"

_ATTRIBUTE = "user.tvstokes.receipt"


@dataclass(frozen=True)
class Receipt:
    """The proof of which job made an output.

    `metadata` is the digest from `Output.rehearse`, and `stamps` are those of the published files, by role.
    """

    job: Job
    metadata: str
    stamps: dict[str, int]
    input_stamp: int | None = None  # as `InputWatch` takes it
    format_version: int = FORMAT_VERSION

    @classmethod
    def of(cls, job: Job, metadata: str, paths: dict[str, Path], input_stamp: int) -> "Receipt":
        stamps = {role: stamp(path, across_renaming=True) for role, path in paths.items()}
        return cls(job, metadata, stamps, input_stamp)

    def covers(self, role: str, path: Path) -> bool:
        """Whether this is the file that was published in that role, untouched."""
        return exists(path) and self.stamps.get(role) == stamp(path, across_renaming=True)

    def write(self, folder: Path, output: Path | None) -> None:
        """Into the hidden folder, and if one is given onto the `output`, which has room for only a few KiB."""
        content = zlib.compress(to_json(self))
        files.save(folder / NAME, content)
        if output:
            with suppress(OSError, AttributeError):  # not every system has extended attributes
                os.setxattr(output, _ATTRIBUTE, content)


def read_receipt(target: Path, on_output: bool) -> Receipt | None:
    """The receipt of the last run which came to publish this output, if this release can read it.

    It is looked for in the hidden folder, and on request `on_output` too.
    """
    content = b""
    with suppress(OSError):
        content = files.load(partial_name(target) / NAME)
    if on_output and not content:
        with suppress(OSError, AttributeError):
            refresh(target)
            content = os.getxattr(target, _ATTRIBUTE)
    with suppress(zlib.error, ValueError, TypeError, KeyError):
        receipt = from_json(Receipt, zlib.decompress(content))
        if receipt.format_version == FORMAT_VERSION:
            return receipt
    return None
