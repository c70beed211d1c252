"""Measures of likeness, built from sums that can be taken tile by tile and added up."""

import math
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.workspace import Array

WINDOW = 7  # of the windowed SSIM
_K1, _K2 = 0.01, 0.03


def _similarity(mean_a: Array, mean_b: Array, variances: Array, covariance: Array, data_range: float) -> Array:
    c1, c2 = (_K1 * data_range) ** 2, (_K2 * data_range) ** 2
    return (2 * mean_a * mean_b + c1) * (2 * covariance + c2) / ((mean_a**2 + mean_b**2 + c1) * (variances + c2))


@dataclass
class Comparison:
    """Sums over the pixels of two images. They are taken about `offset`, to keep their digits on a large one."""

    data_range: float
    offset: float = 0.0

    def __post_init__(self) -> None:
        self.sums = np.zeros(8)  # count, a, b, a^2 + b^2, a b, (a - b)^2, windows, their SSIM

    def add_pixels(self, a: Array, b: Array) -> "Comparison":
        """Count a tile towards PSNR and MSSIM."""
        a, b = self._centred(a), self._centred(b)
        self.sums[:6] += a.size, a.sum(), b.sum(), (a * a + b * b).sum(), (a * b).sum(), ((a - b) ** 2).sum()
        return self

    def add_windows(self, a: Array, b: Array) -> "Comparison":
        """Count towards SSIM every window that lies wholly within a tile."""
        from scipy.ndimage import uniform_filter

        def mean(values: Array) -> Array:
            inside = slice(WINDOW // 2, -(WINDOW // 2))
            return np.asarray(uniform_filter(values, WINDOW)[(inside,) * values.ndim])

        a, b = self._centred(a), self._centred(b)
        mean_a, mean_b = mean(a), mean(b)
        unbiased = WINDOW**a.ndim / (WINDOW**a.ndim - 1)
        variances = unbiased * (mean(a * a + b * b) - mean_a**2 - mean_b**2)
        covariance = unbiased * (mean(a * b) - mean_a * mean_b)
        ssim = _similarity(mean_a + self.offset, mean_b + self.offset, variances, covariance, self.data_range)
        self.sums[6:] += ssim.size, ssim.sum()
        return self

    def _centred(self, values: Array) -> Array:
        return np.subtract(values, self.offset, dtype=np.float64)

    @property
    def psnr(self) -> float:
        """The peak signal-to-noise ratio in decibels; infinite for equal images."""
        error = self.sums[5] / self.sums[0]
        return 20 * math.log10(self.data_range / math.sqrt(error)) if error else math.inf

    @property
    def mssim(self) -> float:
        """The paper's MSSIM: the structural similarity in one window that covers the image."""
        a, b, squares, product = self.sums[1:5] / self.sums[0]
        variances, covariance = squares - a * a - b * b, product - a * b
        return float(_similarity(a + self.offset, b + self.offset, variances, covariance, self.data_range))

    @property
    def ssim(self) -> float:
        """The mean structural similarity of all windows of 7 a side, as in scikit-image; NaN if none fits."""
        return float(self.sums[7] / self.sums[6]) if self.sums[6] else math.nan


def tangent_score(components: list[Comparison]) -> float:
    """The paper's Perf of a tangent field, from the comparison of each component with the true one."""
    return sum(component.psnr / 2 + 20 * component.mssim / 2 for component in components)
