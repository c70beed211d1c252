"""Noise whose level is any function of brightness, and the transform that makes it the same everywhere."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvstokes_mpi.workspace import Array

_CELLS = 2048  # of the transform's tables


@dataclass(frozen=True)
class Curve:
    """At each `brightness`, in ascending order, the noise has the standard deviation in `levels`.

    Its variance is linear between them, and constant beyond. `stabilise` is the integral of `sigma` over that level. So
    its result is in the image's units too, and has the noise `sigma` everywhere. It has the methods of `Photons`.
    """

    brightness: list[float]
    levels: list[float]
    sigma: float

    def in_units(self, offset: float, scale: float) -> "Curve":
        """The same for `(x - offset) / scale`."""
        brightness = [(value - offset) / scale for value in self.brightness]
        return Curve(brightness, [level / scale for level in self.levels], self.sigma / scale)

    def at_level(self, sigma: float) -> "Curve":
        """The same transform, for noise that turns out to have this `sigma` after it."""
        return Curve(self.brightness, [level * sigma / self.sigma for level in self.levels], sigma)

    @property
    def quantum(self) -> float:
        """An amount of light that makes a difference."""
        return min(self.levels)

    def variance(self, values: Array) -> Array:
        return np.asarray(np.interp(values, self.brightness, np.square(self.levels)))

    def stabilise(self, values: Array) -> Array:
        return self._tables[0](values)

    def restore(self, stable: Array) -> Array:
        """The inverse of `stabilise`."""
        return self._tables[1](stable)

    def expectation(self, stable: Array) -> Array:
        """The bias of the inverse is not known here. Putting the light back takes it away."""
        return self.restore(stable)

    @cached_property
    def _tables(self) -> tuple["_Table", "_Table"]:
        """The middle brightness stays as it is. The first and the last cell lie on the straight ends."""
        rim = 0.01 * (self.brightness[-1] - self.brightness[0]) + self.sigma
        values = np.linspace(self.brightness[0] - rim, self.brightness[-1] + rim, _CELLS + 1)
        slopes = self.sigma / np.sqrt(self.variance((values[1:] + values[:-1]) / 2))
        stable = np.append(0, np.cumsum(slopes * np.diff(values)))
        middle = self.brightness[len(self.brightness) // 2]
        stable += middle - np.interp(middle, values, stable)
        even = np.linspace(stable[0], stable[-1], _CELLS + 1)
        return _Table(values, stable), _Table(even, np.interp(even, stable, values))


class _Table:
    """A function that is linear between evenly spaced `points`, and goes straight on beyond them."""

    def __init__(self, points: Array, values: Array) -> None:
        self._first = float(points[0])
        self._density = (len(points) - 1) / float(points[-1] - points[0])
        self._slopes = np.diff(values) / np.diff(points)
        self._intercepts = values[:-1] - self._slopes * points[:-1]

    def __call__(self, values: Array) -> Array:
        """NaN stays NaN."""
        places = values - self._first
        places *= self._density
        cells = np.fmin(np.fmax(places, 0, out=places), len(self._slopes) - 1, out=places).astype(np.intp)
        result = self._slopes.astype(values.dtype).take(cells, mode="wrap")
        result *= values
        result += self._intercepts.astype(values.dtype).take(cells, mode="wrap")
        return result
