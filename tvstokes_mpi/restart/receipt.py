"""The receipt by which a run knows the files that an earlier run of its job has published.

It is written before they get their names. It lies in the hidden folder, and for --resume or a batch also in an
extended attribute of the output, which outlasts that folder. docs/formats.md has the layout.
"""

import errno
import hashlib
import json
import os
import zlib
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path

from tvstokes_mpi.io.disk import files
from tvstokes_mpi.io.disk.caches import exists, refresh
from tvstokes_mpi.io.disk.trees import stamp
from tvstokes_mpi.io.writing.publishing import partial_name
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.restart.job import DIGEST, Job, first_difference, option_fact
from tvstokes_mpi.restart.serial import from_plain, to_json

FORMAT_VERSION = 3
NAME = "receipt"
SIZE = 2560  # bytes. ext4 has 4 KiB for all of a file's attributes

_ATTRIBUTE = "user.tvstokes.receipt"
_DIGEST_DIGITS = 16


@dataclass(frozen=True)
class Receipt:
    """The proof of which job made an output.

    `facts` are the job's, by name, without the options that have their defaults. `metadata` is the digest from
    `Output.dry_run`, and `stamps` are those of the published files, by role.
    """

    facts: dict[str, str]
    metadata: str
    stamps: dict[str, int]
    input_stamp: int | None = None  # as `InputWatch` takes it
    format_version: int = FORMAT_VERSION

    @classmethod
    def of(cls, job: Job, metadata: str, paths: dict[str, Path], input_stamp: int) -> "Receipt":
        stamps = {role: stamp(path, across_renaming=True) for role, path in paths.items()}
        return cls(_facts_of(job), metadata, stamps, input_stamp)

    @property
    def rules(self) -> int:
        """The version of the rules by which the job has read its input."""
        return int(self.facts.get("the input's rules", 1))

    def difference(self, job: Job) -> str | None:
        """Return words that complete "it was made ...", unless it was made by this job."""
        known = _default_options() | self.facts
        earlier = []
        for fact in job.facts():
            text = known.get(fact.name, fact.text)
            if text != _digest(fact.text):
                earlier.append(replace(fact, text=text))
        return first_difference(earlier, job.facts())

    def covers(self, role: str, path: Path) -> bool:
        """Return whether this is the file that was published in that role, untouched."""
        return exists(path) and self.stamps.get(role) == stamp(path, across_renaming=True)

    def to_bytes(self) -> bytes:
        """Encode it in `SIZE` bytes. To fit, the longest facts give way to their digests."""
        facts = dict(self.facts)
        for name in sorted(facts, key=lambda name: -len(facts[name])):
            content = zlib.compress(to_json(replace(self, facts=facts)))
            if len(content) <= SIZE:
                return content.ljust(SIZE, b"\0")
            facts[name] = _digest(facts[name])
        raise RuntimeError("a job has too many facts for its receipt")

    def save(self, folder: Path) -> None:
        """Write it into the output's hidden folder."""
        files.save(folder / NAME, self.to_bytes())

    def attach_to(self, output: Path) -> None:
        """Write it into an extended attribute. Raises OSError where there are none."""
        if not hasattr(os, "setxattr"):
            raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))
        os.setxattr(output, _ATTRIBUTE, self.to_bytes())


def read_receipt(target: Path, on_output: bool) -> Receipt | None:
    """Return the receipt of the last run which came to publish this output, if this release can read it.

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
        document = json.loads(zlib.decompressobj().decompress(content))
        if document["format_version"] == 2:  # which holds the job itself
            document["facts"] = _facts_of(from_plain(Job, document.pop("job")))
            return from_plain(Receipt, document)
        if document["format_version"] == FORMAT_VERSION:
            return from_plain(Receipt, document)
    return None


def _facts_of(job: Job) -> dict[str, str]:
    defaults = _default_options()
    return {fact.name: fact.text for fact in job.facts() if fact.text != defaults.get(fact.name)}


def _default_options() -> dict[str, str]:
    facts = [option_fact(option.name, option.default) for option in fields(Options)]
    return {fact.name: fact.text for fact in facts}


def _digest(text: str) -> str:
    return DIGEST + hashlib.sha256(ascii(text).encode()).hexdigest()[:_DIGEST_DIGITS]
