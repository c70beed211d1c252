"""Values that look like markers of missing pixels, though the file does not declare them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tvstokes_mpi.workspace import Array

_CERTAIN_GAP, _LIKELY_GAP = 1000, 3  # between such a value and all others, in units of their whole range
_OFTEN = 0.004  # of the pixels
_HUGE, _NEAR_THE_END = 1e30, 0.99999


@dataclass(frozen=True)
class MarkerCandidate:
    """A value that may mark missing pixels.

    It is `certain` if it lies at the end of a wide type, so far out that the solver could not hold both.
    """

    value: float
    certain: bool


def marker_candidate(low: float, high: float, sample: Array, dtype: np.dtype[Any]) -> MarkerCandidate | None:
    """The likeliest one of a plane, from its extremes and a sorted sample of it."""
    found = []
    for value in (high, low):
        if candidate := _if_set_apart(value, sample, dtype):
            found.append(candidate)
    # Counting detectors write 32 signed bits, with -1 for gaps and -2 for dead pixels.
    if dtype == np.int32 and low in (-1, -2) and high > 0 and np.mean(sample == -1) > _OFTEN:
        found.append(MarkerCandidate(-1, certain=False))
    return max(found, key=lambda each: each.certain, default=None)


def _if_set_apart(value: float, sample: Array, dtype: np.dtype[Any]) -> MarkerCandidate | None:
    rest = sample[sample != value]
    if dtype.kind == "f":
        meant = value
        is_at_end = abs(value) > _NEAR_THE_END * float(np.finfo(dtype).max)
    else:
        limits = np.iinfo(dtype)
        meant = min(int(value), limits.max)  # a float rounds the largest up
        is_at_end = False
        for end in (limits.min, limits.max):
            if end != 0 and abs(value - end) <= 1:  # detectors use the largest for gaps, and the next for dead pixels
                is_at_end = True
                rest = sample[np.abs(sample - end) > 1]
    if not rest.size or rest[0] == rest[-1]:
        return None
    least, greatest = float(rest[0]), float(rest[-1])
    gap = min(abs(value - least), abs(value - greatest)) / (greatest - least)
    is_frequent = rest.size < (1 - _OFTEN) * sample.size
    is_extreme = is_at_end or abs(value) > _HUGE
    if gap > _LIKELY_GAP and (is_frequent or (is_extreme and dtype.itemsize > 1)):
        return MarkerCandidate(meant, certain=is_at_end and dtype.itemsize >= 4 and gap > _CERTAIN_GAP)
    return None
