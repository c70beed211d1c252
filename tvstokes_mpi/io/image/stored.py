"""What a format gives for a file that it has opened."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from tvstokes_mpi.io.image.arrays import Readable
from tvstokes_mpi.io.image.description import Description
from tvstokes_mpi.io.image.regions import Region


@dataclass
class Stored:
    """An array, read only where it is indexed, and what its file says about it. Several threads may read it at once."""

    array: Readable
    name: str
    description: Description = field(default_factory=Description)
    chunks: tuple[int, ...] | None = None  # the pieces in which the file is best read
    resident: int = 0  # bytes held because the format cannot be read in part
    mask: Readable | None = None  # an array over Y and X, which is 0 where all planes' pixels are missing
    files: list[Path] = field(default_factory=list)  # every file, or whole folder, that the values come from
    list_parts: Callable[[], Iterable[Path]] | None = None  # for an image to which files can be added: those now there
    is_encoded: bool = False  # whether a chunk is decoded whole to read any part of it
    order: Literal["C", "F"] | None = None  # of the pixels, where they lie uncompressed in one run of a file
    keep_open: Callable[[int], None] | None = None  # for an image of many files: says how many are read in turn
    list_written: Callable[[], Iterable[tuple[Region, int]]] | None = None  # the stored chunks, with their sizes
    side_files: list[Path] = field(default_factory=list)  # from which the description or the mask comes
    is_unwritten: bool = False  # whether it has a shape, but none of its chunks is stored
    against_volume: str = ""  # why its planes may not be the slices of one volume
    cautions: list[str] = field(default_factory=list)
