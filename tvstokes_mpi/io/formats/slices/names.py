"""The names of slices: which files are meant, in which order, and whether they make up one series."""

import glob
import itertools
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

from tvstokes_mpi.io.formats import tiff

_NUMBER = re.compile(r"(\d+)")


def is_pattern(path: Path) -> bool:
    return bool(re.search(r"[*?[]", str(path))) and not path.exists()


def is_slice(path: Path) -> bool:
    return not path.name.startswith(".") and path.suffix.lower() in tiff.FORMAT.endings


def natural_order(path: Path) -> list[Any]:
    return [[int(part) if n % 2 else part.lower() for n, part in enumerate(_NUMBER.split(str(path)))], str(path)]


def irregularity(paths: list[Path]) -> str | None:
    """A name that is unlike the others, or a gap in their numbers."""
    templates = [_NUMBER.sub("#", str(path).lower()) for path in paths]
    (usual, count), *others = Counter(templates).most_common()
    if others:
        odd = next(path for path, template in zip(paths, templates, strict=True) if template != usual)
        return f"{odd.name} is not named like {paths[templates.index(usual)].name}" if count > 1 else None
    fields = list(zip(*([int(each) for each in _NUMBER.findall(str(path))] for path in paths), strict=True))
    varying = [field for field in fields if len(set(field)) > 1]
    counter = next((field for field in varying if len(set(field)) == len(paths)), None)
    for field in [counter] if counter else varying:
        numbers = sorted(set(field))
        steps = Counter(b - a for a, b in itertools.pairwise(numbers))
        for a, b in itertools.pairwise(numbers):
            if b - a != min(steps) and (min(steps) == 1 or 2 * steps[min(steps)] >= steps.total()):
                before, after = (paths[field.index(each)].name for each in (a, b))
                return f"number {a + min(steps)} is missing, between {before} and {after}"
    if not counter and len(varying) > 1 and (absent := math.prod(len(set(field)) for field in varying) - len(paths)):
        present = set(zip(*varying, strict=True))
        first = next(each for each in itertools.product(*(sorted(set(f)) for f in varying)) if each not in present)
        return f"{absent} are missing, the first with the numbers {', '.join(map(str, first))}"
    return None


def slices_at(path: Path) -> list[Path]:
    """Those in a folder, or those that match a pattern, in their order."""
    if path.is_dir():
        found = list(path.iterdir())
    else:
        found = [Path(name) for name in glob.glob(str(path))]  # noqa: PTH207 (it may be absolute)
    return sorted(filter(is_slice, found), key=natural_order)


def is_one_series(paths: list[Path]) -> bool:
    """Whether the names are alike but for numbers that count the files, without a gap."""
    templates = {_NUMBER.sub("#", path.name.lower()) for path in paths}
    if len(paths) < 2 or len(templates) > 1 or irregularity(paths):
        return False
    numbers = [map(int, _NUMBER.findall(path.name)) for path in paths]
    distinct = {len(set(field)) for field in zip(*numbers, strict=True)}
    return distinct - {1} == {len(paths)}
