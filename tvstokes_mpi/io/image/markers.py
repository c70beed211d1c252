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
        found = (pixels < self.low) | (pixels > self.high) if self.is_bounded else np.zeros(pixels.shape, bool)
        for value in self.values:
            found |= np.isnan(pixels) if math.isnan(value) else pixels == value
        return found

    def added(self, values: Iterable[float]) -> "Markers":
        return Markers(tuple({repr(value): value for value in (*self.values, *values)}.values()), self.low, self.high)

    def held_by(self, dtype: np.dtype[Any]) -> list[float]:
        """Those of the values that this type holds exactly."""
        return [value for value in self.values if holds(dtype, value)]


def holds(dtype: np.dtype[Any], value: float) -> bool:
    """Whether this type has exactly that value."""
    if dtype.kind != "f":
        return math.isfinite(value) and value == int(value) and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
    with np.errstate(over="ignore"):
        return math.isnan(value) or float(dtype.type(value)) == value


def as_stored(dtype: np.dtype[Any], declared: Iterable[Any]) -> tuple[float, ...]:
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


def number(value: Any) -> float | None:
    """Whole numbers stay whole, since a float cannot hold the largest."""
    value = value.item() if isinstance(value, np.generic) else value
    for kind in (int, float) if isinstance(value, str | bytes) else ():
        with suppress(ValueError):
            return kind(value)
    return value if isinstance(value, int | float) else None


def by_cf(dtype: np.dtype[Any], attributes: Mapping[str, Any]) -> Markers:
    """Those declared in the manner of netCDF."""
    values = as_stored(dtype, (each for name in CF_VALUES for each in np.ravel(attributes.get(name, []))))
    bounds = [*np.ravel(attributes.get("valid_range", [])), None, None][:2]
    low, high = (
        number(next(iter(np.ravel(attributes.get(name, []))), old))
        for name, old in zip(CF_RANGE[1:], bounds, strict=True)
    )
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    return Markers(values, low, high) if low < high else Markers(values)
