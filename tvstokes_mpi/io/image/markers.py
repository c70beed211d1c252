"""Values that stand for a missing pixel."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvstokes_mpi.workspace import Array

CF_VALUES, CF_RANGE = ("_FillValue", "missing_value"), ("valid_range", "valid_min", "valid_max")


@dataclass(frozen=True)
class Markers:
    """A pixel is missing if it has one of the `values`, or lies outside the range from `low` to `high`."""

    values: tuple[float, ...] = ()  # exactly as the image's type holds them; NaN among them if the file declares it
    low: float = -math.inf
    high: float = math.inf

    def __bool__(self) -> bool:
        return bool(self.values) or self.is_bounded

    @property
    def is_bounded(self) -> bool:
        return self.low > -math.inf or self.high < math.inf

    def find(self, pixels: Array) -> Array:
        """Which of them are missing."""
        if self.is_bounded:
            found = np.logical_or(pixels < self.low, pixels > self.high)
        else:
            found = np.zeros(pixels.shape, bool)
        for value in self.values:
            found |= np.isnan(pixels) if math.isnan(value) else pixels == value
        return np.asarray(found)

    def added(self, values: Iterable[float]) -> "Markers":
        """Return the markers with further values, each only once."""
        by_text = {repr(value): value for value in (*self.values, *values)}  # as NaN does not equal itself
        return Markers(tuple(by_text.values()), self.low, self.high)

    def held_by(self, dtype: np.dtype[Any]) -> list[float]:
        """Return the markers that this type holds exactly."""
        return [value for value in self.values if holds(dtype, value)]

    def all_held_by(self, dtype: np.dtype[Any]) -> bool:
        return all(holds(dtype, value) for value in self.values)


def holds(dtype: np.dtype[Any], value: float) -> bool:
    """Whether this type has exactly that value."""
    if dtype.kind != "f":
        return math.isfinite(value) and value == int(value) and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
    with np.errstate(over="ignore"):
        return math.isnan(value) or float(dtype.type(value)) == value


def as_stored(dtype: np.dtype[Any], declared: Iterable[object]) -> tuple[float, ...]:
    """The values of this type that were meant by numbers or their text. Those that it cannot have are left out."""
    values: list[float] = []
    for value in map(number, declared):
        if value is not None and dtype.kind == "f":
            largest = float(np.finfo(dtype).max)
            if math.isfinite(value) and abs(value) > 0.99999 * largest:  # the extreme, printed with too few digits
                values.append(math.copysign(largest, value))
                value = math.copysign(min(abs(value), largest), value)
            values.append(float(dtype.type(value)))
        elif value is not None and holds(dtype, value):
            values.append(int(value))
    return Markers().added(values).values


def number(value: object) -> float | None:
    """A number or its text as a Python number. Whole numbers stay whole, since a float cannot hold the largest."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | bytes):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value)
    if isinstance(value, int | float):
        return value
    return None


def by_cf(dtype: np.dtype[Any], attributes: Mapping[str, Any]) -> Markers:
    """The markers that attributes declare in the manner of netCDF."""

    def items_of(name: str) -> list[object]:
        return list(np.ravel(attributes.get(name, [])))

    values = as_stored(dtype, items_of("_FillValue") + items_of("missing_value"))
    both = items_of("valid_range")
    low = _first_number(items_of("valid_min") + both[:1], -math.inf)
    high = _first_number(items_of("valid_max") + both[1:2], math.inf)
    if low < high:
        return Markers(values, low, high)
    return Markers(values)


def _first_number(items: list[object], default: float) -> float:
    found = number(items[0]) if items else None
    return default if found is None else found
