"""The type of the result, and the rounding and clipping that it takes."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.markers import Markers, holds
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.sampling import thresholds
from tvstokes_mpi.parallel.subdomain import Reader
from tvstokes_mpi.plane.intake import Survey
from tvstokes_mpi.workspace import Array

_COARSEST_STEP = 1e-4  # of a plane's spread, that the default type may impose
_MOST_CHANGE = 0.004  # of the light in a plane of photon counts, that rounding may cause
_COUNTED_LEVELS = 50  # above these, rounding cannot move a mean by 1%


def result_type(chosen: np.dtype[Any] | None, precision: str, stack: Stack, surveys: list[Survey]) -> np.dtype[Any]:
    """The type asked for, or else the working precision, widened where float32 would spoil the input's values."""
    has_gaps = any(found.missing > found.undeclared for found in surveys)
    markers = stack.description.markers.values if has_gaps else ()
    if chosen is not None:
        if chosen.kind != "f" and any(found.undeclared for found in surveys):
            raise InputError(f"{chosen} cannot hold the NaN of missing pixels; choose a float --output-dtype")
        if unfit := [value for value in markers if not holds(chosen, value)]:
            raise InputError(f"{chosen} cannot hold the missing value {unfit[0]}; choose a wider --output-dtype")
        return chosen
    is_any_value = has_gaps and (stack.description.markers.is_bounded or stack.stored.mask is not None)
    spoils_gaps = is_any_value or not all(holds(np.dtype("f4"), value) for value in markers)

    def spoilt(found: Survey) -> bool:
        peak = max(abs(found.low), abs(found.high))
        coarse = peak * float(np.finfo(np.float32).eps) > _COARSEST_STEP * (found.high - found.low)
        return coarse or not (peak == 0 or 1e-30 < peak < 1e38)

    return np.dtype(
        "float64" if not np.can_cast(stack.dtype, "f4") and (spoils_gaps or any(map(spoilt, surveys))) else precision
    )


def may_be_counts(stack: Stack, options: Options) -> bool:
    return stack.dtype.kind in "iu" and options.noise_model in ("auto", "measured", "poisson")


def rounding_moves_light(
    stack: Stack, options: Options, model: str, found: Survey
) -> Callable[[Ranks, Iterable[Array]], bool] | None:
    """A collective test of a result's values, for whether they must be dithered. None where they are not counts."""
    if model != "poisson" and not (may_be_counts(stack, options) and 0 <= found.offset < _COUNTED_LEVELS):
        return None

    def test(ranks: Ranks, parts: Iterable[Array]) -> bool:
        sums, lowest = np.zeros(2), found.low if model == "poisson" else 0
        for values in parts:
            sums += (np.rint(values) - values).sum(), values.sum() - lowest * values.size
        change, light = ranks.sum(sums)
        return bool(abs(change) > _MOST_CHANGE * light)

    return test


class Converter:
    """Casts a plane's values to a type, gives its missing pixels back, and counts the values that were clipped."""

    def __init__(self, dtype: np.dtype[Any], stack: Stack, plane: int, found: Survey, block: Box) -> None:
        self.dtype, self._block, about = dtype, block, stack.description
        self._markers = Markers() if stack.is_alpha(plane) else about.markers
        self._original = stack.rereader(plane, block) if found.missing else None
        self._low, self._high = self._markers.low, self._markers.high
        if about.bits and dtype.kind != "f":
            self._high = min(self._high, 2**about.bits - 1)
        if dtype not in (np.float32, np.float64):
            limits: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
            # The largest 64-bit integers round up as floats.
            top = (
                float(np.nextafter(float(limits.max), 0))
                if dtype.kind != "f" and dtype.itemsize == 8
                else float(limits.max)
            )
            self._low, self._high = max(self._low, float(limits.min)), min(self._high, top)
        self.dithers = False
        self._clipped: dict[Box, int] = {}  # by box, as a failed write is repeated

    @property
    def clipped(self) -> int:
        return sum(self._clipped.values())

    def known(self, read: Reader) -> Iterator[Array]:
        """The values of the block's pixels that are not missing."""
        return (read(tile)[~self._holes(tile)[0]] if self._original else read(tile) for tile in self._block.tiles())

    def _holes(self, box: Box) -> tuple[Array, Array | None, Array]:
        """All missing pixels, the declared ones among them, and the input's values."""
        assert self._original
        values, gaps = self._original(box)
        return ~np.isfinite(values) if gaps is None else ~np.isfinite(values) | gaps, gaps, values

    def reader(self, read: Reader) -> Reader:
        def converted(box: Box) -> Array:
            values = np.floor(read(box) + thresholds(box)) if self.dithers else read(box)
            if not self._original:
                return self._cast(values, box)
            holes, gaps, original = self._holes(box)
            result = self._cast(np.where(holes, min(max(0, self._low), self._high), values), box)
            if self.dtype.kind == "f":
                result[holes] = np.nan
            if gaps is not None:
                limits: Any = np.finfo(self.dtype) if self.dtype.kind == "f" else np.iinfo(self.dtype)
                kept = original[gaps]
                fits = np.can_cast(kept.dtype, self.dtype)
                result[gaps] = kept if fits else np.clip(kept.astype(np.float64), limits.min, limits.max)
            return result

        return converted

    def _cast(self, values: Array, box: Box) -> Array:
        is_exact = np.can_cast(values.dtype, self.dtype) and not self._markers.is_bounded
        if is_exact or (self._low, self._high) == (-math.inf, math.inf):
            result = values.astype(self.dtype, copy=bool(self._markers))
        else:
            rounded = values.astype(np.float64) if self.dtype.kind == "f" else np.rint(values, dtype=np.float64)
            self._clipped[box] = int(np.count_nonzero((rounded < self._low) | (rounded > self._high)))
            result = np.clip(rounded, self._low, self._high).astype(self.dtype)
        markers = self._markers.held_by(self.dtype)
        for marker in markers:
            if (taken := result == marker).any():  # a known pixel must not come to look missing
                below, above = (self._free_neighbour(marker, step, markers) for step in (-1, 1))
                below, above = above if below is None else below, below if above is None else above
                result[taken] = np.where(values[taken] < marker, *np.array([below, above], self.dtype))
        return result

    def _free_neighbour(self, value: Any, step: int, markers: list[float]) -> float | None:
        """The next value in that direction that is in range and no marker."""
        while value in markers:
            with np.errstate(over="ignore"):
                is_float = self.dtype.kind == "f"
                value = float(np.nextafter(self.dtype.type(value), step * np.inf)) if is_float else value + step
        return value if self._low <= value <= self._high and math.isfinite(value) else None
