"""What a batch has to do: its inputs, the name of each one's output, and the refusal of names that would cost data."""

import os
from collections import Counter
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.trees import entry_at, first_needed
from tvstokes_mpi.io.formats import by_ending, headerless, input_format
from tvstokes_mpi.io.formats.base import Choice, Images
from tvstokes_mpi.io.formats.container import Container
from tvstokes_mpi.io.formats.slices.names import is_pattern, matches_of
from tvstokes_mpi.io.reading.source import list_images, open_stack
from tvstokes_mpi.io.writing.publishing import real
from tvstokes_mpi.options.options import Options

SLICES = "/"  # stands for the ending of a folder of slices

_ARCHIVES = (".gz", ".zip")


@dataclass(frozen=True)
class Item:
    """One image, which needs a `choice` if its file has several. A slash at the `target`'s end asks for a folder."""

    source: Path
    target: str
    choice: Choice | None = None
    left_out: tuple[str, ...] = ()  # for a file's first item: the images of that file which no item has

    @property
    def name(self) -> str:
        """The image, in words for a message."""
        if self.choice is None:
            return str(self.source)
        return f"{self.source} ({self.choice.dataset or self.choice.label})"

    def options_from(self, options: Options) -> Options:
        if self.choice is None:
            return options
        return replace(options, series=self.choice.series, dataset=self.choice.dataset)


def ending_of(name: str) -> str:
    """The ending of the outputs' names, for a value of --format."""
    ending = "." + name.lower().removeprefix(".")
    if ending == ".slices":
        return SLICES
    found = by_ending(Path("image" + ending))
    if not found or not found.writer or ending.removeprefix(".ome").count(".") > 1:
        raise InputError(f"--format must be an output's ending, such as h5, tif or ome.zarr, or slices, not {name!r}")
    return ending


def sources_of(names: list[str]) -> list[Path]:
    """A pattern stands for all that match it, which gets around the shell's limit on a command's length."""
    sources = []
    for path in map(Path, names):
        if is_pattern(path):
            sources += matches_of(path) or [path]
        else:
            sources.append(path)
    return sources


def items_of(source: Path, folder: Path, ending: str | None, takes_all: bool) -> list[Item]:
    """The items of one input: the file, or each of its images. One that cannot be read is refused in its turn."""
    stem, own_ending = _split_name(source)
    ending = ending or own_ending
    images = Images()
    if takes_all:
        with suppress(InputError):
            images = list_images(source)
    items = [Item(source, f"{folder / stem}{ending}")]
    if len(images.main) > 1:
        labels = _distinct([choice.label for choice in images.main])
        pairs = zip(labels, images.main, strict=True)
        items = [Item(source, f"{folder / stem}_{label}{ending}", choice) for label, choice in pairs]
    items[0] = replace(items[0], left_out=tuple(images.others))
    return items


def _distinct(labels: list[str]) -> list[str]:
    """Return the labels, with a number after each that an earlier one has too."""
    taken = set(labels)
    counts: Counter[str] = Counter()
    distinct = []
    for label in labels:
        counts[label] += 1
        if counts[label] == 1:
            distinct.append(label)
            continue
        while f"{label}_{counts[label]}" in taken:
            counts[label] += 1
        distinct.append(f"{label}_{counts[label]}")
        taken.add(distinct[-1])
    return distinct


class Containers:
    """Keeps the file of the last item open, for its further images."""

    def __init__(self, items: list[Item]) -> None:
        self._datasets: dict[Path, list[str]] = {}
        for item in items:
            if item.choice and item.choice.dataset:
                self._datasets.setdefault(item.source, []).append(item.choice.dataset)
        self._last: Container | None = None
        self._version: object = None  # of its file

    def of(self, item: Item) -> Container | None:
        """Return the container of an item that is one of several in its file."""
        status = entry_at(item.source).status if item.choice else None
        version = status and (item.source, status.st_ino, status.st_size, status.st_ctime_ns)
        if version != self._version:
            self.close()
        if version and not self._last:
            self._last = Container(item.source, self._datasets.get(item.source, ()))
            self._version = version
        return self._last

    def close(self) -> None:
        if self._last:
            self._last.close()
        self._last = self._version = None


def _split_name(source: Path) -> tuple[str, str]:
    """Return the input's stem, and the output's ending. That is the input's own ending, if we write files with it."""
    name = Path(os.path.abspath(source).rstrip(os.sep))  # noqa: PTH100 (a link keeps its own name)
    if name.suffix.lower() in _ARCHIVES and not source.is_dir():
        name = name.with_suffix("")
    found = by_ending(name)
    if source.is_dir() or not found:
        with suppress(InputError):
            found = input_format(source)
    if source.is_dir() and name.suffix.lower() != ".zarr":
        if found and found.endings:
            return name.name, found.endings[0]
        return name.name, SLICES

    stem, ending = name.stem, name.suffix
    if stem.lower().endswith(".ome"):
        stem, ending = stem[:-4], stem[-4:] + ending
    if not found and ending.lower() in headerless.ENDINGS:
        return stem, ".h5"
    if found and not found.writer:  # JPEG, which would lose the result's fine steps
        return stem, ".png"
    if found and name.suffix.lower() not in found.endings:
        return stem, found.endings[0] if found.endings else ""
    return stem, ending


def check_names(items: list[Item], folder: Path, options: Options) -> None:
    """Refuse the whole batch if two results would have one name, or if one would take the place of any input."""
    sources = {item.source for item in items}
    places = {real(source): source for source in sources}
    inodes = {entry_at(source).inode: source for source in sources}
    inodes.pop(None, None)
    for around in (real(folder), *real(folder).parents):
        if around in places:
            raise InputError(f"the folder {folder} is the input {places[around]}, or lies within it; name another")
    taken: dict[Path, Item] = {}
    for item in items:
        target = Path(item.target)
        place = real(target)
        if other := taken.get(place):
            raise InputError(f"{other.name} and {item.name} would both become {target}; give each its own batch")
        taken[place] = item
        if source := places.get(place) or inodes.get(entry_at(target).inode):
            raise InputError(f"the result of {item.source} would be {target}, which is the input {source}")
    if options.overwrite:
        _check_no_part_is_replaced(items, options)


def _check_no_part_is_replaced(items: list[Item], options: Options) -> None:
    """Refuse an output that would replace a file in which another input keeps its pixels.

    Each run checks only its own input.
    """
    existing = [Path(item.target) for item in items if os.path.lexists(item.target)]
    if not existing:
        return
    parts = {item.source for item in items}
    with closing(Containers(items)) as containers:
        for item in items:
            with suppress(InputError), ExitStack() as files:
                stack = open_stack(item.source, item.options_from(options), files, container=containers.of(item))
                parts.update(stack.stored.files)
    if needed := first_needed(existing, parts):
        raise InputError(f"the output {needed} is part of an input, and that is never replaced")
