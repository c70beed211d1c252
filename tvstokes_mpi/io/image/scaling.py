"""Scaling a range of values into an integer type, for the option `output_range`."""

from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.options.options import Options
from tvstokes_mpi.workspace import Array


@dataclass(frozen=True)
class Scaling:
    """A stored number `n` stands for the value `offset + step * n`."""

    step: float
    offset: float

    @classmethod
    def of(cls, options: Options) -> "Scaling | None":
        """Return the scaling that takes the ends of the range to those of the output's type, if one is asked for."""
        if not options.output_range:
            return None
        low, high = options.output_range
        limits = np.iinfo(str(options.output_dtype))
        step = (high - low) / (limits.max - limits.min)
        return cls(step, low - step * limits.min)

    def to_stored(self, values: Array) -> Array:
        return np.subtract(values, self.offset, dtype=np.float64) / self.step

    def after(self, factor: float, offset: float) -> tuple[float, float]:
        """Return the factor and the offset for the stored numbers, where the values had these already."""
        return factor * self.step, offset + factor * self.offset
