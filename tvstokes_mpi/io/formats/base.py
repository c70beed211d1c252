"""What a format's module provides: a `Format`, and for outputs a `Writer`."""

import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk.codec import Codec, FileCodec
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.disk.passes import Statistics
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.scaling import Scaling
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.model.report import Report
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.workspace import Array

FORMAT_VERSION = 1

Provenance = dict[str, object]  # what an output says of the run that made it


class Storage(Enum):
    """How a format holds its pixels, which decides the methods that its `Writer` needs."""

    PLAIN = auto()  # uncompressed, in C order: `lay_out`
    SEGMENTS = auto()  # encoded chunks within a file: `codecs` and `tabulate`; for slices `segments_in` too
    CHUNK_FILES = auto()  # a file for each chunk: `levels` and `metadata_files`
    WHOLE = auto()  # `encode_whole`


@dataclass
class Outcome:
    """What a run makes. It has a `report` once it is solved. The `statistics` leave out missing pixels."""

    dtype: np.dtype[Any]
    tau: tuple[Axes, np.dtype[Any]] | None = None
    report: Report | None = None
    statistics: Statistics = field(default_factory=Statistics)

    def provenance(self) -> Provenance:
        """The format's version, the parameters as used, and the versions of the software."""
        found: Provenance = {"format_version": FORMAT_VERSION}
        report = self.report
        if report is None:
            return found
        found |= {name: value for name, value in report["parameters"].items() if value is not None}
        if report["output_range"]:
            found["output_low"], found["output_high"] = report["output_range"]
        if correlation := report["noise"]["correlation"]:
            found["correlation_y"], found["correlation_x"] = correlation
        if report["parameters"]["hot_pixels"] == "remove":
            found["hot_pixels_removed"] = report["hot_pixels_removed"]
        for name, version in report["versions"].items():
            found[f"{name}_version"] = version
        return found


class Writer:
    """Says how a format holds a result, but touches no file.

    Creating one refuses what the format cannot hold, and sets the attributes below.
    """

    is_hdf5 = False  # whether it holds tau, and h5py can write into it
    compresses = False  # whether --compression gzip is possible
    is_folder = False
    storage = Storage.PLAIN
    needs_statistics = False
    names: tuple[str, ...] = ()  # in a folder: its files, one for each place along the first axis
    dtype: np.dtype[Any] | None = None  # unless the user chooses one; None for the working precision
    may_widen = False  # whether floats may stand in for that type

    def __init__(self, target: Path, stack: Stack, options: Options) -> None:
        self.target = target
        self.stack = stack
        self.options = options
        self.description = stack.description.scaled(Scaling.of(options))
        self.order = list(range(len(stack.axes.shape)))  # the image's axes, as the file has them

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stack.axes.shape[axis] for axis in self.order)

    def wants_compression(self, by_default: bool) -> bool:
        return by_default if self.options.compression == "auto" else self.options.compression != "none"

    def stored_type(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        """Return `dtype` in the file's byte order."""
        return dtype

    def kept(self, dtype: np.dtype[Any]) -> Iterable[str]:
        """The names of the input's features that the output keeps; see `io/image/features.py`."""
        return ()

    def left_out(self) -> list[str]:
        """Return the names of what the output lacks, beside the features that it has not `kept`."""
        return []

    def copied_bytes(self) -> int:
        """Return the size of what it copies from the input beside the image, where that may be large."""
        return 0

    def lay_out(self, outcome: Outcome) -> tuple[Draft, dict[str, int]]:
        """The file without its pixels, and the offsets of "denoised" and "tau". They do not depend on the report."""
        raise NotImplementedError

    def dry_run(self, outcome: Outcome) -> str:
        """Dry-run the writer, so that format errors come before the solve. Return a digest of the metadata."""
        draft, _ = self.lay_out(outcome)
        return draft.digest()

    def codecs(self, outcome: Outcome) -> dict[str, Codec]:
        """The codecs of "denoised" and "tau". Any others are for the smaller levels of a pyramid, in their order."""
        raise NotImplementedError

    def tabulate(self, outcome: Outcome, sizes: dict[str, Array]) -> tuple[Draft, dict[str, Array]]:
        """A file without its chunks, and their offsets. They have these `sizes`, in C order."""
        raise NotImplementedError

    def segments_in(self, path: Path) -> list[tuple[int, int]]:
        """The offset and the size of each chunk in a file that `tabulate` has laid out."""
        raise NotImplementedError

    def levels(self, outcome: Outcome) -> list[FileCodec]:
        """The codec of the image, and that of each smaller level of its pyramid."""
        raise NotImplementedError

    def metadata_files(self, outcome: Outcome) -> dict[str, bytes]:
        """Return the contents of all files but the chunks, by name."""
        raise NotImplementedError

    def encode_whole(self, pixels: Array) -> bytes:
        """The file, from all pixels along the image's axes."""
        raise NotImplementedError

    def is_one_image(self, folder: Path) -> bool:
        """Whether an existing folder is one image of this format and nothing else, so that it may be replaced."""
        return False


@dataclass(frozen=True)
class Choice:
    """One of a file's images: the option that chooses it, and a `label` that tells it from the others in a name."""

    label: str
    series: int | None = None
    dataset: str | None = None

    @classmethod
    def of_series(cls, number: int, last: int) -> "Choice":
        return cls(f"s{number:0{len(str(last))}}", series=number)

    @classmethod
    def of_dataset(cls, name: str) -> "Choice":
        return cls(re.sub(r"[/\s]+", "_", name.strip("/")), dataset=name)


@dataclass(frozen=True)
class Images:
    """A file's `main` images, and the names of the `others`, which seem to be masks, thumbnails or the like."""

    main: list[Choice] = field(default_factory=list)
    others: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Format:
    """A kind of file, as an entry in the table of formats.

    `recognises` takes a path and its first bytes, of which a folder has none. `open` leaves what it opens to the stack.
    """

    name: str
    endings: tuple[str, ...]
    recognises: Callable[[Path, bytes], bool]
    open: Callable[[Path, Options, ExitStack], Stored]
    writer: type[Writer] | None
    choices: tuple[str, ...] = ()  # the options that choose among a file's images
    list_images: Callable[[Path], Images] | None = None
    open_by_first_rules: Callable[[Path, Options, ExitStack], Stored] | None = None  # see `Description.rules`


def begins_with(*signatures: bytes) -> Callable[[Path, bytes], bool]:
    """A `recognises` for files that have one of these at their start."""
    return lambda path, start: start.startswith(signatures)
