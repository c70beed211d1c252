"""The names of slices: which files are meant, in which order, and whether they make up one series."""

import glob
import itertools
import math
import re
import shlex
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from tvstokes_mpi.io.formats import tiff

_NUMBER = re.compile(r"(\d+)")


def is_pattern(path: Path) -> bool:
    """Whether a path has wildcards, and is no file's own name."""
    return bool(re.search(r"[*?[]", str(path))) and not path.exists()


def is_slice(path: Path) -> bool:
    """Whether a file is named like a TIFF, and not hidden."""
    return not path.name.startswith(".") and path.suffix.lower() in tiff.FORMAT.endings


def natural_order(path: Path) -> tuple[list[str | int], str]:
    """A key by which slice2 comes before slice10."""
    parts: list[str | int] = []
    for n, part in enumerate(_NUMBER.split(str(path))):  # text and numbers in turn
        parts.append(int(part) if n % 2 else part.lower())
    return parts, str(path)


def matches_of(pattern: Path) -> list[Path]:
    """The paths that match a pattern, in natural order."""
    return sorted(map(Path, glob.glob(str(pattern))), key=natural_order)  # noqa: PTH207 (it may be absolute)


def slices_at(path: Path) -> list[Path]:
    """The slices in a folder, or those that match a pattern, in their order."""
    found = sorted(path.iterdir(), key=natural_order) if path.is_dir() else matches_of(path)
    return list(filter(is_slice, found))


def by_template(paths: list[Path]) -> list[list[Path]]:
    """The paths in groups whose names differ only in their numbers, the largest first."""
    groups: dict[str, list[Path]] = {}
    for path in paths:
        groups.setdefault(_NUMBER.sub("#", str(path).lower()), []).append(path)
    return sorted(groups.values(), key=len, reverse=True)


@dataclass(frozen=True)
class Series:
    """Files whose names differ only in their numbers."""

    paths: list[Path]

    def _varying(self) -> list[tuple[int, ...]]:
        """Return the numbers that vary between the names: for each of them, its value in every name."""
        numbers = [map(int, _NUMBER.findall(str(path))) for path in self.paths]
        return [field for field in zip(*numbers, strict=True) if len(set(field)) > 1]

    def _counter(self) -> tuple[int, ...] | None:
        """The first of those that no two files share."""
        return next((field for field in self._varying() if len(set(field)) == len(field)), None)

    def gap(self) -> str | None:
        """The first gap in their numbers, in words."""
        varying = self._varying()
        counter = self._counter()
        for field in [counter] if counter else varying:
            numbers = sorted(set(field))
            steps = Counter(b - a for a, b in itertools.pairwise(numbers))
            step = min(steps)
            is_regular = step == 1 or 2 * steps[step] >= steps.total()
            for a, b in itertools.pairwise(numbers):
                if is_regular and b - a != step:
                    before, after = (self.paths[field.index(each)].name for each in (a, b))
                    return f"number {a + step} is missing, between {before} and {after}"
        absent = math.prod(len(set(field)) for field in varying) - len(self.paths)
        if not counter and len(varying) > 1 and absent > 0:
            present = set(zip(*varying, strict=True))
            every = itertools.product(*(sorted(set(field)) for field in varying))
            first = next(each for each in every if each not in present)
            return f"{absent} are missing, the first with the numbers {', '.join(map(str, first))}"
        return None

    def first_part(self) -> "Series | None":
        """Return the first files along the longest axis, if the names count along several, as depth and channel."""
        repeating = [field for field in self._varying() if len(set(field)) < len(field)]
        if self._counter():  # beside which a number may be a time of day, unless all its values are as frequent
            others = [field for field in repeating if len(set(Counter(field).values())) == 1]
        else:
            others = sorted(repeating, key=lambda field: len(set(field)))[:-1]
        if not others:
            return None
        keys = list(zip(*others, strict=True))
        return Series([path for path, key in zip(self.paths, keys, strict=True) if key == keys[0]])

    def pattern(self) -> str:
        """Return a shell pattern that matches just these files."""
        columns = list(zip(*(_NUMBER.split(str(path)) for path in self.paths), strict=True))
        parts = []
        for n, texts in enumerate(columns):
            lengths = set(map(len, texts))
            if len(set(texts)) == 1:
                parts.append(glob.escape(texts[0]))
            elif n % 2 == 0:  # they differ in their case
                parts.append("?" * len(texts[0]))
            else:
                parts.append("[0-9]*" if len(lengths) > 1 else "[0-9]" * len(texts[0]))
        exact = "".join(parts)
        short = re.sub(r"(\[0-9\]){2,}", "[0-9]*", exact)
        return shlex.quote(short if slices_at(Path(short)) == self.paths else exact)


def is_one_series(paths: list[Path]) -> bool:
    """Whether the names are alike but for numbers that count the files, without a gap."""
    if len(paths) < 2 or len(by_template(paths)) > 1 or Series(paths).gap():
        return False
    numbers = [map(int, _NUMBER.findall(path.name)) for path in paths]
    distinct = {len(set(field)) for field in zip(*numbers, strict=True)}
    return distinct - {1} == {len(paths)}
