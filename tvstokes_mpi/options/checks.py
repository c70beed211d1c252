"""Checks of a single option's value, which may come from Python or as text from the command line.

Each returns the value in its one proper form, or raises `Unfit`.
"""

import json
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
Check = Callable[[object], T]

_LARGEST_FILE = 1 << 24  # bytes that an option may name; more is an image, given by mistake


class Unfit(Exception):
    """Says what the value should have been."""


def choice(*choices: str) -> Check[str]:
    """A check for one of these words."""

    def check(value: object) -> str:
        if not isinstance(value, str) or value not in choices:
            raise Unfit(f"one of {', '.join(choices)}")
        return value

    return check


def numpy_type(*choices: str) -> Check[str]:
    """A choice that may also be given as a NumPy type."""

    def check(value: object) -> str:
        name = getattr(value, "name", getattr(value, "__name__", value))
        return choice(*choices)(name)

    return check


def number(wanted: str, is_allowed: Callable[[float], bool]) -> Check[float]:
    """A check for a finite number. `wanted` says in words what is allowed."""

    def check(value: Any) -> float:
        try:
            found = float(value)
        except (TypeError, ValueError):
            raise Unfit(wanted) from None
        if isinstance(value, bool) or not math.isfinite(found) or not is_allowed(found):
            raise Unfit(wanted)
        return found

    return check


def whole(wanted: str, least: float) -> Check[int]:
    """A check for a whole number from `least` on."""

    def is_allowed(found: float) -> bool:
        return found.is_integer() and found >= least

    return lambda value: int(number(wanted, is_allowed)(value))


def lengths(wanted: str, counts: tuple[int, ...], check_each: Check[T]) -> Check[tuple[T, ...]]:
    """A check for so many numbers as one of the `counts` says: in a sequence, or in a text such as 2x3 or 2,3."""

    def check(value: object) -> tuple[T, ...]:
        parts: list[object] = [value]
        if isinstance(value, str):
            parts = list(re.split("[xX,]", value))
        elif isinstance(value, Iterable):
            parts = list(value)
        if len(parts) in counts:
            with suppress(Unfit):
                return tuple(map(check_each, parts))
        raise Unfit(wanted)

    return check


def pair(wanted: str, one_for_both: bool) -> Check[tuple[int, int]]:
    """A check for two whole numbers, along y and along x."""
    counts = (1, 2) if one_for_both else (2,)

    def check(value: object) -> tuple[int, int]:
        found = lengths(wanted, counts, whole(wanted, 1))(value)
        return found[0], found[-1]

    return check


def interval(value: object) -> tuple[float, float]:
    """Two numbers, of which the second is the greater."""
    wanted = "two numbers, as LOW,HIGH, with LOW below HIGH"
    low, high = lengths(wanted, (2,), REAL)(value)
    if not 1e-300 < high - low < math.inf:
        raise Unfit(wanted)
    return low, high


def several(check_each: Check[T]) -> Check[tuple[T, ...]]:
    """A check for one value, or a list of them. One that is repeated counts once."""

    def check(value: object) -> tuple[T, ...]:
        values = value if isinstance(value, list | tuple) else [value]
        return tuple(dict.fromkeys(map(check_each, values)))

    return check


def size(value: object) -> int:
    """Bytes, or a text in powers of 1024, as in Slurm's --mem-per-cpu."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and 1 <= float(value) < math.inf:
        return int(float(value))
    match = re.fullmatch(r"(\d+\.?\d*) ?([KMGT])(I?B)?", str(value).upper())
    if not match or not float(match[1]):
        raise Unfit("a size with a unit, such as 2G or 1800M")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2]))


def markers(value: object) -> tuple[float, ...]:
    """Values that stand for missing pixels, or the word none."""
    words = value if isinstance(value, list) else [value]
    if set(map(str, words)) == {"none"}:
        return ()
    return several(_marker)(value)


def _marker(value: Any) -> float:
    """Whole numbers stay whole, since a float cannot hold the largest."""
    if isinstance(value, str | numbers.Integral):
        with suppress(ValueError):
            return int(value)
    with suppress(TypeError, ValueError):
        return float(value)
    raise Unfit("a number, or none")


def path(value: object) -> Path:
    """The name of a file or a folder."""
    if not isinstance(value, str | os.PathLike) or value == "":
        raise Unfit("a path")
    return Path(value)


class FileText(str):
    """A file's text. The name of its `source` is only for messages, and counts in no comparison."""

    source: str


def content(value: object) -> str:
    """A small file's text, so that a run goes by that and not by its name. A dictionary stands for its JSON."""
    if isinstance(value, Mapping):
        with suppress(TypeError, ValueError, RecursionError):
            return json.dumps(dict(value))
    try:
        with path(value).open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise Unfit(f"a file that can be read ({error.strerror})") from None
    if 0 < len(data) <= _LARGEST_FILE:
        with suppress(UnicodeError):
            text = FileText(data.decode(json.detect_encoding(data)))
            text.source = str(path(value))
            return text
    raise Unfit("a file from --save-noise")


def switch(value: object) -> bool:
    """True or False."""
    if not isinstance(value, numbers.Integral | np.bool_):
        raise Unfit("True or False")
    return bool(value)


POSITIVE = number("a number above 0", lambda n: n > 0)
REAL = number("a number", lambda n: True)
COUNT = whole("a whole number, 1 or more", 1)
AXIS = whole("an axis number", -math.inf)
