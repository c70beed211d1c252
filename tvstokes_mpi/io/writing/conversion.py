"""The type of the result, and the rounding and clipping that it takes."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.markers import Markers, holds
from tvstokes_mpi.io.image.scaling import Scaling
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.survey import Survey, missing_among
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.domain import Reader
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.sampling import thresholds
from tvstokes_mpi.workspace import Array

_COARSEST_STEP = 1e-4  # of a plane's spread, that the default type may impose
_MOST_CHANGE = 0.004  # of the light in a plane of photon counts, that rounding may cause
_FLAT = 3  # grey levels that are no picture any more
_COUNTED_LEVELS = 50  # above these, rounding cannot move a mean by 1%


def result_type(chosen: np.dtype[Any] | None, options: Options, stack: Stack, surveys: list[Survey]) -> np.dtype[Any]:
    """Return the type asked for, or else the working precision, widened where float32 would spoil the values."""
    precision = options.precision
    has_gaps = any(found.missing > found.undeclared for found in surveys)
    markers = stack.description.markers if has_gaps else Markers()
    if chosen is not None:
        if chosen.kind != "f" and any(found.undeclared for found in surveys):
            raise InputError(f"{chosen} cannot hold the NaN of missing pixels; choose a float --output-dtype")
        for value in markers.values:
            if not holds(chosen, value):
                raise InputError(f"{chosen} cannot hold the missing value {value}; choose a wider --output-dtype")
        if options.output_range and markers.is_bounded:
            raise InputError(f"--output-range cannot keep the valid range of {stack.name}; --missing none ignores that")
        if chosen.kind != "f":
            _refuse_flattening(chosen, Scaling.of(options), stack, surveys)
        return chosen
    if np.can_cast(stack.dtype, np.float32):
        return np.dtype(precision)
    is_masked = has_gaps and stack.has_gaps_by_place
    gaps_hold_anything = markers.is_bounded or is_masked
    if gaps_hold_anything or not markers.all_held_by(np.dtype("f4")) or any(map(_needs_float64, surveys)):
        return np.dtype("float64")
    return np.dtype(precision)


def _refuse_flattening(dtype: np.dtype[Any], scaling: Scaling | None, stack: Stack, surveys: list[Survey]) -> None:
    """Refuse an integer type in which rounding and clipping would leave next to nothing of the picture."""
    known = [found for plane, found in enumerate(surveys) if not (found.is_empty or stack.is_alpha(plane))]
    if not known:
        return
    low, high = min(found.low for found in known), max(found.high for found in known)
    ends = np.array([low, high])
    if scaling:
        ends = scaling.to_stored(ends)
    least, greatest = np.rint(ends).clip(*_range_of(dtype))
    levels = int(greatest - least) + 1
    is_exact = stack.dtype.kind != "f" and levels > high - low
    if levels <= _FLAT and low < high and not is_exact:
        left = "one grey level" if levels == 1 else f"{levels} grey levels"
        raise InputError(
            f"the values of {stack.name} run from {low:.4g} to {high:.4g}, which would leave {left} in {dtype}; "
            f"scale them by --output-dtype {dtype} --output-range {low:.4g},{high:.4g}, or choose a float type"
        )


def _needs_float64(found: Survey) -> bool:
    peak = max(abs(found.low), abs(found.high))
    if peak == 0:
        return False
    is_coarse = peak * float(np.finfo(np.float32).eps) > _COARSEST_STEP * (found.high - found.low)
    return is_coarse or not 1e-30 < peak < 1e38


def _range_of(dtype: np.dtype[Any]) -> tuple[float, float]:
    """The least and the greatest float that this type can take."""
    if dtype.kind == "f":
        return float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    low, high = float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
    if dtype.itemsize == 8:  # the largest of these rounds up as a float
        high = math.nextafter(high, 0)
    return low, high


def may_be_counts(stack: Stack, options: Options) -> bool:
    """Whether the pixels could be numbers of photons."""
    return stack.dtype.kind in "iu" and options.noise_model in ("auto", "measured", "poisson")


def rounding_moves_light(
    stack: Stack, options: Options, model: str, found: Survey
) -> Callable[[Ranks, Iterable[Array]], bool] | None:
    """A collective test of a result's values, for whether they must be dithered. None where they are not counts."""
    if options.output_range:  # whose steps are not those of the counts
        return None
    if model != "poisson" and not (may_be_counts(stack, options) and 0 <= found.offset < _COUNTED_LEVELS):
        return None

    def test(ranks: Ranks, parts: Iterable[Array]) -> bool:
        lowest = found.low if model == "poisson" else 0
        sums = np.zeros(2)
        for values in parts:
            sums += (np.rint(values) - values).sum(), values.sum() - lowest * values.size
        change, light = ranks.sum(sums)
        return bool(abs(change) > _MOST_CHANGE * light)

    return test


def not_finite(stack: Stack, dtype: np.dtype[Any]) -> InputError:
    """Return the refusal of a result that has NaN or infinite values where the input has none."""
    return InputError(
        f"the result for {stack.name} is not finite in {dtype}, although the input is; "
        "check that the parameters and any noise model are in the image's units, and that the output's type holds them"
    )


class Converter:
    """Casts a plane's values to a type, gives its missing pixels back, and counts the values that were clipped."""

    def __init__(
        self, dtype: np.dtype[Any], options: Options, stack: Stack, plane: int, found: Survey, block: Box
    ) -> None:
        about = stack.description
        self._scaling = None if stack.is_alpha(plane) else Scaling.of(options)
        self.dtype = dtype
        self.dithers = False
        self._block = block
        self._markers = Markers() if stack.is_alpha(plane) else about.markers
        self._original = stack.rereader(plane, block) if found.missing else None
        self._low, self._high = self._markers.low, self._markers.high
        if about.bits and dtype.kind != "f" and not self._scaling:
            self._high = min(self._high, 2**about.bits - 1)
        if dtype not in (np.float32, np.float64):
            least, greatest = _range_of(dtype)
            self._low = max(self._low, least)
            self._high = min(self._high, greatest)
        self._clipped: dict[Box, int] = {}  # by box, as a failed write is repeated
        self.is_finite = True  # whether all known pixels are, so far

    @property
    def clipped(self) -> int:
        return sum(self._clipped.values())

    def known(self, read: Reader) -> Iterator[Array]:
        """The values of the block's pixels that are not missing."""
        for tile in self._block.tiles():
            values = read(tile)
            if self._original:
                values = values[~missing_among(*self._original(tile))]
            yield values

    def reader(self, read: Reader) -> Reader:
        """A reader of the converted values."""

        def converted(box: Box) -> Array:
            values = read(box)
            if self._scaling:
                values = self._scaling.to_stored(values)
            if self.dithers:
                values = np.floor(values + thresholds(box))
            if self._original:
                return self._cast_around_holes(values, box, *self._original(box))
            return self._cast(values, box)

        return converted

    def _cast_around_holes(self, values: Array, box: Box, original: Array, gaps: Array | None) -> Array:
        """Declared `gaps` get their `original` values back, and all other holes NaN."""
        holes = missing_among(original, gaps)
        never_clipped = min(max(0, self._low), self._high)
        result = self._cast(np.where(holes, never_clipped, values), box)
        if self.dtype.kind == "f":
            result[holes] = np.nan
        if gaps is not None:
            kept = original[gaps]
            if self._scaling:  # darks, flats and what a mask hides are on the scale of the rest
                kept = np.where(self._markers.find(kept), kept, np.rint(self._scaling.to_stored(kept)))
            if not np.can_cast(kept.dtype, self.dtype):
                kept = np.clip(kept.astype(np.float64), *_range_of(self.dtype))
            result[gaps] = kept
        return result

    def _cast(self, values: Array, box: Box) -> Array:
        is_exact = np.can_cast(values.dtype, self.dtype) and not self._markers.is_bounded
        if is_exact or (self._low, self._high) == (-math.inf, math.inf):
            with np.errstate(over="ignore"):
                result = values.astype(self.dtype, copy=bool(self._markers))
        else:
            rounded = values.astype(np.float64) if self.dtype.kind == "f" else np.rint(values, dtype=np.float64)
            self._clipped[box] = int(np.count_nonzero(rounded < self._low) + np.count_nonzero(rounded > self._high))
            with np.errstate(over="ignore", invalid="ignore"):
                result = np.clip(rounded, self._low, self._high).astype(self.dtype)
            self._note_whether_finite(rounded)
        if self.dtype.kind == "f":
            self._note_whether_finite(result)
        self._move_off_markers(result, values)
        return result

    def _note_whether_finite(self, values: Array) -> None:
        if not np.isfinite(values).all():
            self.is_finite = False

    def _move_off_markers(self, result: Array, exact: Array) -> None:
        """A known pixel must not come to look missing."""
        markers = self._markers.held_by(self.dtype)
        for marker in markers:
            is_taken = result == marker
            if not is_taken.any():
                continue
            below, above = (self._free_neighbour(marker, step, markers) for step in (-1, 1))
            if below is None:
                below = above
            if above is None:
                above = below
            result[is_taken] = np.where(exact[is_taken] < marker, *np.array([below, above], self.dtype))

    def _free_neighbour(self, value: Any, step: int, markers: list[float]) -> float | None:
        """The next value in that direction that is in range and no marker."""
        while value in markers:
            with np.errstate(over="ignore"):
                is_float = self.dtype.kind == "f"
                value = float(np.nextafter(self.dtype.type(value), step * np.inf)) if is_float else value + step
        return value if self._low <= value <= self._high and math.isfinite(value) else None
