"""The shift between two exposures, from their cross-correlation."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.system.fft import scipy_fft
from tvstokes_mpi.workspace import Array, Shape

MOST = 0.5  # pixels along any axis

_FINEST, _COARSEST = 0.8, 4.0  # the sigmas of two Gaussians, whose difference keeps what locates a picture
_SURE = 4.0  # standard errors
# The best correlation shows a common picture if it has so many standard errors, or, as in a lattice, is this high.
_IN_COMMON, _ALIKE = 6.0, 0.7


@dataclass(frozen=True)
class Registration:
    """How two exposures lie to each other."""

    shift: list[float] | None  # of the second along each axis, if that is surely more than `MOST`
    have_common_picture: bool


def register(firsts: list[Array], seconds: list[Array]) -> Registration:
    """Compare parts of one shape from two exposures, pair by pair."""
    spectra = _CrossSpectrum(firsts, seconds)
    near = spectra.best_within(np.zeros(len(spectra.shape)), MOST)
    best = spectra.best_within(spectra.peak(), 1.0)
    rise = spectra.correlation(best) - spectra.correlation(near)
    have_common_picture = spectra.correlation(best) > min(_IN_COMMON * spectra.by_chance, _ALIKE * spectra.if_equal)
    if np.abs(best).max() > MOST and rise > _SURE * spectra.error_of_rise(near, best):
        return Registration(best.tolist(), have_common_picture)
    return Registration(None, have_common_picture)


class _CrossSpectrum:
    """The sum over all parts. It gives the correlation at any shift, whole or not."""

    def __init__(self, firsts: list[Array], seconds: list[Array]) -> None:
        self.shape = firsts[0].shape
        self._frequencies = [2 * np.pi * np.fft.fftfreq(size) for size in self.shape[:-1]]
        self._frequencies.append(2 * np.pi * np.fft.rfftfreq(self.shape[-1]))
        squares = functools.reduce(np.add.outer, [each**2 for each in self._frequencies])
        passed = np.exp(-squares * _FINEST**2 / 2) - np.exp(-squares * _COARSEST**2 / 2)
        taper = _taper(self.shape)
        self._values = np.zeros(squares.shape, complex)
        self.if_equal = 0.0  # the correlation of two copies
        variance = 0.0
        for pair in zip(firsts, seconds, strict=True):
            is_known = np.isfinite(pair[0] + pair[1])
            if is_known.any():
                a, b = (scipy_fft().rfftn(_centred(each, is_known) * taper) * passed for each in pair)
                self._values += a.conj() * b
                self.if_equal += float(np.linalg.norm(a) * np.linalg.norm(b))
                variance += float(np.linalg.norm(a * b)) ** 2 / 2
        self.by_chance = math.sqrt(variance)  # the standard error of that of unrelated pictures

    def peak(self) -> Array:
        """Return the whole shift with the highest correlation."""
        correlations = scipy_fft().irfftn(self._values, self.shape)
        place = np.array(np.unravel_index(correlations.argmax(), self.shape))
        return np.where(2 * place > self.shape, place - np.array(self.shape), place).astype(float)

    def _phases(self, shift: Array) -> list[Array]:
        return [np.exp(1j * frequencies * each) for frequencies, each in zip(self._frequencies, shift, strict=True)]

    def correlation(self, shift: Array) -> float:
        values = self._values
        for phases in reversed(self._phases(shift)):
            values = values @ phases
        return float(values.real)

    def best_within(self, start: Array, reach: float) -> Array:
        """Return the shift with the highest correlation, up to `reach` from the `start` along each axis."""
        from scipy.optimize import minimize

        unit = np.abs(self._values).sum() or 1.0
        bounds = [(each - reach, each + reach) for each in start]
        return np.asarray(minimize(lambda shift: -self.correlation(shift) / unit, start, bounds=bounds).x)

    def error_of_rise(self, start: Array, best: Array) -> float:
        """Return the standard error of the rise from one shift to the `best`, where only noise is out of phase."""
        at_start, at_best = (functools.reduce(np.multiply.outer, self._phases(each)) for each in (start, best))
        return float(np.linalg.norm((self._values * at_best).imag * np.abs(at_best - at_start)))


def _centred(values: Array, is_known: Array) -> Array:
    """Return the known values less their mean. Spikes are clipped, as any two would outweigh the picture."""
    low, high = np.quantile(values[is_known], [0.01, 0.99])
    if high > low:
        values = values.clip(2 * low - high, 2 * high - low)
    return np.where(is_known, values - values[is_known].mean(), 0)


def _taper(shape: Shape) -> Array:
    """Return a window that fades a part's rim, which would correlate at no shift whatever the picture does."""
    ramps = []
    for size in shape:
        from_rim = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
        ramps.append(np.sin(np.pi / 2 * np.minimum(4 * from_rim / size, 1)) ** 2)
    return functools.reduce(np.multiply.outer, ramps)
