"""The type of the result, and the rounding and clipping that it takes."""

from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.sampling import thresholds
from tvstokes_mpi.parallel.subdomain import Reader, Subdomain
from tvstokes_mpi.stages.intake import Survey
from tvstokes_mpi.workspace import Array

_COARSEST_STEP = 1e-4  # of a plane's spread, that the default type may impose
_MOST_CHANGE = 0.004  # of the light in a plane of photon counts, that rounding may cause


def result_type(
    chosen: np.dtype[Any] | None, precision: str, source: np.dtype[Any], surveys: list[Survey]
) -> np.dtype[Any]:
    """The type asked for, or else the working precision, widened where float32 would spoil the input's values."""
    if chosen is not None:
        if chosen.kind != "f" and any(found.missing for found in surveys):
            raise InputError(f"{chosen} cannot hold the NaN of missing pixels; choose a float --output-dtype")
        return chosen

    def spoilt(found: Survey) -> bool:
        peak = max(abs(found.low), abs(found.high))
        coarse = peak * float(np.finfo(np.float32).eps) > _COARSEST_STEP * (found.high - found.low)
        return coarse or not (peak == 0 or 1e-30 < peak < 1e38)

    return np.dtype("float64" if not np.can_cast(source, np.float32) and any(map(spoilt, surveys)) else precision)


class Converter:
    """Casts values to a type, and counts those that had to be clipped to fit."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        self.dithers = False
        self._clipped: dict[Box, int] = {}  # by box, as a failed write is repeated

    @property
    def clipped(self) -> int:
        return sum(self._clipped.values())

    def keep_mean(self, subdomain: Subdomain, read: Reader, lowest: float) -> None:
        """Collective: dither, if rounding to the nearest whole number would change the amount of light."""
        sums = np.zeros(2)
        for tile in subdomain.block.tiles() if self.dtype.kind != "f" else ():
            values = read(tile)
            sums += (np.rint(values) - values).sum(), values.sum() - lowest * values.size
        change, light = subdomain.ranks.sum(sums)
        self.dithers = bool(abs(change) > _MOST_CHANGE * light)

    def reader(self, read: Reader) -> Reader:
        return lambda box: self._cast(np.floor(read(box) + thresholds(box)) if self.dithers else read(box), box)

    def _cast(self, values: Array, box: Box) -> Array:
        if np.can_cast(values.dtype, self.dtype) or self.dtype in (np.float32, np.float64):
            return values.astype(self.dtype, copy=False)
        limits: Any = np.finfo(self.dtype) if self.dtype.kind == "f" else np.iinfo(self.dtype)
        values = values.astype(np.float64) if self.dtype.kind == "f" else np.rint(values, dtype=np.float64)
        low, high = float(limits.min), float(limits.max)
        if self.dtype.kind != "f" and int(high) > limits.max:  # the largest 64-bit integers round up as floats
            high = float(np.nextafter(high, 0))
        self._clipped[box] = int(np.count_nonzero((values < low) | (values > high)))
        return np.clip(values, low, high).astype(self.dtype)
