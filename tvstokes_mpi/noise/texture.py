"""Checking that what was taken for noise is no texture.

In patches of 8 x 8, a picture that is dense texture all over looks just like correlated noise. But:

- noise has a smooth spectrum, where a lattice or a carrier has lines;
- blurred noise is Gaussian, where a foam has two levels;
- noise is everywhere, where texture leaves some ground quiet, and a clean picture fades to nothing;
- white noise reaches the highest frequency, where a smooth picture only leaks into a patch's finest coefficients.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.noise import spectrum
from tvstokes_mpi.noise.measurement import usable
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import PATCH, Patches, band, quantile_of
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.system.fft import scipy_fft
from tvstokes_mpi.workspace import Array

_CELLS = 8  # along each axis of a periodogram, within each of which the noise's power is taken as constant
_LINE = 12  # times its cell's level, which noise passes at one frequency in 160,000
_COARSEST = 1 / 16  # cycles per pixel; below that, patches see a slope
_IN_LINES, _BESIDE_LINES = 0.15, 0.9  # of the variance that was taken for noise: the least and the most
_TWO_LEVELS = 2.6  # the kurtosis minus the squared skewness, which is 1 for two levels and 3 for Gaussian noise
_GAUSSIAN = 0.2  # by how much either may stray
_PICTURE = 3  # times the variance that the noise alone would give the patches' means
_BLURRED = 1.5  # a tilt
_NEARLY_ALL = 0.75  # of the picture's variance
_QUIET, _QUIET_SHARE = 0.15, 0.02  # of the noise's power, and of the patches
_NOTHING, _NOTHING_SHARE = 2e-3, 0.03  # of sigma, and of the steps between pixels
_LEAKED = 0.2  # of the power in a patch's finest coefficients
_FEWEST, _FEW = 16, 256  # patches that are any evidence, and that are enough
_FLOOR = 0.3  # the quantile of the cells' levels that is taken for white noise


@dataclass(frozen=True)
class Periodograms:
    """Variances in each of some windows."""

    cells: Array  # the level in each cell, beside any lines
    lines: Array  # what stands out of those

    @property
    def floor(self) -> float:
        """The standard deviation of the white noise that lies under everything else."""
        return math.sqrt(quantile_of(quantile_of(self.cells, _FLOOR), 0.5))


@dataclass(frozen=True)
class Moments:
    """The shape of the distribution of what was taken for noise. Both are NaN if too little of it was seen."""

    skewness: float
    kurtosis: float

    @property
    def are_gaussian(self) -> bool:
        return abs(self.skewness) < _GAUSSIAN and abs(self.kurtosis - 3) < _GAUSSIAN

    @property
    def has_two_levels(self) -> bool:
        """A foam of even shares has light tails. One of uneven shares is skewed, with no heavier tails to match."""
        return self.kurtosis - self.skewness**2 < _TWO_LEVELS


def _usable_windows(sample: Sample) -> list[Array]:
    """Return for each component the windows that have no missing pixels and are not largely blank."""
    first = sample.windows[0]
    is_known = np.isfinite(sum(each.sum(axis=(1, 2)) for each in sample.windows))
    is_usable = is_known & (np.mean(first[:, 1:] == first[:, :-1], axis=(1, 2)) < 0.6)
    return sample.as_solved([each[is_usable] for each in sample.windows], None)


def _periodograms(windows: Array) -> Periodograms:
    count, side, _ = windows.shape
    tapered = (windows - windows.mean(axis=(1, 2), keepdims=True)) * _taper(side).astype(windows.dtype)
    power = np.square(np.abs(scipy_fft().rfft2(tapered, overwrite_x=True)[:, :, :-1]))
    by_cell = _by_cell(power)
    middle = by_cell.shape[2] // 2
    cells = np.sort(by_cell)[:, :, middle] / math.log(2)  # as the noise's power is exponential
    is_line = (by_cell > _LINE * cells[:, :, None]) & _is_fine(side)
    return Periodograms(cells.astype(float), (by_cell * is_line).reshape(count, -1).mean(axis=1).astype(float))


def _by_cell(power: Array) -> Array:
    step = power.shape[1] // _CELLS
    return power.reshape(-1, _CELLS, step, _CELLS // 2, step).swapaxes(2, 3).reshape(len(power), -1, step * step)


@functools.cache
def _taper(side: int) -> Array:
    """Return Hann's window, scaled so that white noise has its variance at every frequency."""
    along = np.hanning(side + 2)[1:-1]
    return np.outer(along, along) / (along @ along)


@functools.cache
def _is_fine(side: int) -> Array:
    frequencies = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)[:-1])
    return _by_cell(frequencies[None]) > _COARSEST


def levels_under_texture(noise: Noise, sample: Sample) -> list[float] | None:
    """If much of the first component's `noise` is probably picture, return each component's level of white noise."""
    patches = sample.components(noise.curve)[0]
    varying = patches.only(patches.varying)
    if not noise.sigma or len(varying) < _FEWEST:
        return None
    patches = usable(patches)
    if noise.curve and min(noise.curve.levels) < _NOTHING * max(noise.curve.levels):
        return _finest_levels(sample)
    if _fades_to_nothing(varying, noise.sigma / sample.scale) or (not noise.shape and _is_smooth(patches)):
        return _finest_levels(sample)
    is_blurred = bool(noise.shape) and spectrum.tilt(noise.spectrum) > _BLURRED
    components = _usable_windows(sample)
    windows = components[0]
    if not len(windows):
        if is_blurred and _has_quiet_ground(noise, sample, patches):
            return _finest_levels(sample)
        return None

    variances = np.full(len(windows), (noise.sigma / sample.scale) ** 2)
    if noise.transform and len(components) == 1:
        variances = noise.transform.in_units(sample.offset, sample.scale).variance(windows.mean(axis=(1, 2)))
    is_texture = _is_periodic(_periodograms(windows), variances)
    if is_blurred and not is_texture:
        moments = _moments_of(windows, variances * math.exp(2 * noise.error))
        is_texture = moments.has_two_levels or _has_quiet_ground(noise, sample, patches)
        # People take pictures of things. If no picture would be left, it is likelier that this is the thing.
        if variances.mean() * math.exp(noise.error) > _NEARLY_ALL * patches.values.var(dtype=float):
            in_means = variances.mean() * noise.spectrum[0] / PATCH**2
            has_faint_picture = bool(patches.means.var() > _PICTURE * in_means)
            is_texture |= not (has_faint_picture and moments.are_gaussian)
    if not is_texture:
        return None
    return [_periodograms(each).floor * sample.scale for each in components]


def is_plain_texture(sample: Sample) -> bool:
    """Return whether a sample that should be nothing but noise is periodic, or has two levels."""
    windows = _usable_windows(sample)[0]
    if not len(windows):
        return False
    variances = windows.var(axis=(1, 2), dtype=float)
    return _is_periodic(_periodograms(windows), variances) or _moments_of(windows, variances).has_two_levels


def _is_periodic(found: Periodograms, variances: Array) -> bool:
    """Return whether most windows have lines, and too little beside them for the `variances` of the noise."""
    votes = (found.lines > _IN_LINES * variances) & (found.cells.mean(axis=1) < _BESIDE_LINES * variances)
    return bool(votes.mean() > 0.5)


def _finest_power(patches: Patches) -> Array:
    """Return each patch's power at the highest frequency, by third differences, into which no slope or edge leaks."""
    differences = patches.values[:: max(len(patches) // _FEW, 1)] @ _third_differences(patches.values.dtype)
    return np.asarray(np.square(differences, dtype=np.float64).mean(axis=1))


@functools.cache
def _third_differences(dtype: np.dtype[np.floating]) -> Array:
    along = np.diff(np.eye(PATCH), 3)
    along /= np.linalg.norm(along[:, 0])
    return np.kron(along, along).astype(dtype)


def _finest_levels(sample: Sample) -> list[float]:
    levels = []
    for patches in sample.components():
        powers = _finest_power(patches.only(patches.varying)) if patches.varying.any() else np.zeros(1)
        levels.append(math.sqrt(np.median(powers)) * sample.scale)
    return levels


def _is_smooth(patches: Patches) -> bool:
    """Return whether the patches' finest coefficients hold only what leaks from coarser ones, and so no white noise."""
    in_coefficients = patches.weighed(band(10))[:: max(len(patches) // _FEW, 1)]
    return bool(np.mean(_finest_power(patches) < _LEAKED * in_coefficients) > 0.75)


def _has_quiet_ground(noise: Noise, sample: Sample, patches: Patches) -> bool:
    """Return whether some patches have far less power than this noise would leave in any."""
    variances = np.full(len(patches), (noise.sigma / sample.scale) ** 2)
    if noise.photons:
        means = patches.means / math.sqrt(len(sample.scattered))  # of one channel
        variances = noise.photons.in_units(sample.offset, sample.scale).variance(means)
    return bool(np.mean(patches.weighed(band(1, 7) / noise.spectrum) < _QUIET * variances) > _QUIET_SHARE)


def _fades_to_nothing(patches: Patches, sigma: float) -> bool:
    """Return whether many neighbouring pixels differ, but by next to nothing. Neither noise nor a mask does that."""
    squares = patches.values[:: max(len(patches) // _FEW, 1)].reshape(-1, PATCH, PATCH)
    steps = np.abs(squares[:, 1:] - squares[:, :-1])
    return bool(np.mean(steps[steps > 0] < _NOTHING * sigma) > _NOTHING_SHARE) if steps.any() else False


def _moments_of(windows: Array, variances: Array) -> Moments:
    """Return the moments of those parts of the windows that are mostly taken for noise."""
    side = windows.shape[1] // 2
    by_patch = windows.reshape(-1, 2, side // PATCH, PATCH, 2, side // PATCH, PATCH)
    by_patch = by_patch - by_patch.mean(axis=(3, 6), keepdims=True)  # wider structure is not taken for noise
    values = np.moveaxis(by_patch, 4, 2).reshape(-1, side * side).astype(np.float64)
    squares = np.square(values)
    own = squares.mean(axis=1)
    is_mostly_noise = (own > 0) & (own < 2.5 * np.repeat(variances, 4))
    if is_mostly_noise.sum() < max(len(own) / 4, 4):
        return Moments(math.nan, math.nan)
    values, squares, own = values[is_mostly_noise], squares[is_mostly_noise], own[is_mostly_noise]
    skewness = np.median((squares * values).mean(axis=1) / own**1.5)
    kurtosis = np.median(np.square(squares).mean(axis=1) / own**2)
    return Moments(float(skewness), float(kurtosis))
