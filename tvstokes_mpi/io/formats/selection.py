"""Telling a file's main image from what comes with it."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

MOST_LISTED = 20

_ACCESSORY = re.compile(r"(^|[^a-z])(masks?|thumb(nail)?s?|preview|labels?|macro|overview)([^a-z]|$)")


def is_accessory(name: str) -> bool:
    """Whether a name is that of a mask, a thumbnail or the like."""
    return bool(_ACCESSORY.search(name.lower()))


def is_smaller_copy(shape: tuple[int, ...], of: tuple[int, ...]) -> bool:
    """Whether two or more axes were shrunk by one factor of 2 or more, as for a thumbnail or a pyramid's level."""
    shrunk = [(small, large) for small, large in zip(shape, of, strict=False) if small != large]
    if len(shape) != len(of) or len(shrunk) < 2 or any(small > math.ceil(large / 2) for small, large in shrunk):
        return False
    (a, whole_a), (b, whole_b) = shrunk[-2:]
    return abs(a * whole_b - b * whole_a) <= whole_a + whole_b  # each may be rounded by a pixel


def several_images(path: Path, option: str, example: str) -> str:
    """The start of a refusal. The `example` of that option chooses one of them."""
    return (
        f"{path} has several images, so choose one with {option}, as by {example}, "
        "or take each by tvstokes batch --series all"
    )


def listing(entries: list[str], count: int) -> str:
    """The end of a message, with the first of `count` entries."""
    more = f" and {count - MOST_LISTED} more" if count > MOST_LISTED else ""
    return f"; it holds {', '.join(entries[:MOST_LISTED])}{more}" if entries else ""


def without(candidates: list[T], is_minor: Callable[[T], object]) -> list[T]:
    """The candidates that are not minor, or all of them if none would be left."""
    major = [each for each in candidates if not is_minor(each)]
    return major or candidates
