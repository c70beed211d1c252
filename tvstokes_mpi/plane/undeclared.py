"""Values that look like markers of missing pixels, though the file does not declare them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tvstokes_mpi.workspace import Array

_CERTAIN_GAP, _LIKELY_GAP = 1000, 3  # between such a value and all others, in units of their whole range
_OFTEN = 0.004  # of the pixels
_HUGE, _NEAR_THE_END = 1e30, 0.99999


@dataclass(frozen=True)
class Suspect:
    """It is `certain` if it lies at the end of a wide type, so far out that the solver could not hold both."""

    value: float
    certain: bool


def suspect(low: float, high: float, sample: Array, dtype: np.dtype[Any]) -> Suspect | None:
    """From a plane's extremes and a sorted sample of it."""
    ends = [end for end in (np.iinfo(dtype).min, np.iinfo(dtype).max) if end] if dtype.kind != "f" else []
    found = []
    for value in (high, low):
        end = next((end for end in ends if abs(value - end) <= 1), None)
        meant = value if dtype.kind == "f" else min(int(value), ends[-1])  # a float rounds the largest up
        # Detectors use the largest number for gaps, and the next for dead pixels.
        rest = sample[np.abs(sample - end) > 1 if end else sample != value]
        if not rest.size or rest[0] == rest[-1]:
            continue
        gap = min(abs(value - float(rest[0])), abs(value - float(rest[-1]))) / (float(rest[-1]) - float(rest[0]))
        is_frequent = rest.size < (1 - _OFTEN) * sample.size
        is_end = abs(value) > _NEAR_THE_END * float(np.finfo(dtype).max) if dtype.kind == "f" else bool(end)
        is_extreme = is_end or abs(value) > _HUGE
        if gap > _LIKELY_GAP and (is_frequent or (is_extreme and dtype.itemsize > 1)):
            certain = is_end and dtype.itemsize >= 4 and gap > _CERTAIN_GAP
            found.append(Suspect(meant, certain))
    # Counting detectors write 32 signed bits, with -1 for gaps and -2 for dead pixels.
    if dtype == np.int32 and low in (-1, -2) and high > 0 and np.mean(sample == -1) > _OFTEN:
        found.append(Suspect(-1, False))
    return max(found, key=lambda each: each.certain, default=None)
