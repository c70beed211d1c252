"""Scoring one denoised exposure against the other, which needs no truth.

If their noises are independent, the mean of `(denoised - other)^2` is the true error plus the other's own variance.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tvstokes_mpi.estimate.noise import patches_of
from tvstokes_mpi.estimate.risk import in_cells
from tvstokes_mpi.estimate.sampler import Mosaic
from tvstokes_mpi.estimate.settings import Estimator, stronger
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.pipeline.settings import Settings
from tvstokes_mpi.run.held import HeldPiece
from tvstokes_mpi.run.sharing import common_models
from tvstokes_mpi.workspace import Array

_STEP = 2**0.25  # between the strengths that are tried
_WEAKEST, _STRONGEST = -20, 12  # in such steps
_PADDING = 33  # pixels along a side


@dataclass(frozen=True)
class Score:
    """The mean squared error before and after, and the standard error of the latter."""

    before: float
    after: float
    uncertainty: float

    @property
    def gain(self) -> float:
        """In decibels. An error that is too small to measure counts as its uncertainty."""
        return 10 * math.log10(self.before / max(self.after, self.uncertainty))


class Scorer:
    """Denoises the mosaics of one exposure, and compares them with the `others`.

    `share` is the first exposure's of the variance of their difference.
    """

    def __init__(self, mosaics: list[Mosaic], others: list[Mosaic], share: float, estimator: Estimator) -> None:
        self._estimator = estimator
        self._share = share
        self._pieces = [HeldPiece(each.values, estimator.options) for each in mosaics]
        self._others = [each.values for each in others]
        self._scored = []
        for own, other in zip(mosaics, others, strict=True):
            is_known = np.isfinite(own.values + other.values)
            self._scored.append(own.is_clear & is_known & ~_is_padding(own.values, other.values))

    def settings_for(self, models: Sequence[Noise]) -> list[Settings]:
        """Return each piece's settings, as a run with these models from a file would choose them."""
        options = replace(self._estimator.options, stack_noise="shared")
        return [replace(self._estimator, options=options).estimate(each.sampler, models) for each in self._pieces]

    def blind_settings(self) -> list[Settings]:
        """Return each piece's settings, as a run that estimates its noise would choose them."""
        options = self._estimator.options
        shared = []
        if len(self._pieces) > 1:
            samples = [patches_of(each.sampler, options)[0] for each in self._pieces]
            shared = common_models([each.part(n, len(samples)) for n, each in enumerate(samples)], options)
        return [self._estimator.estimate(each.sampler, shared) for each in self._pieces]

    def results(self, settings: list[Settings], strength: float = 1.0) -> list[Array]:
        """Return each denoised mosaic, in the input's units."""
        estimator = replace(self._estimator, options=replace(self._estimator.options, strength=strength))
        results = []
        for piece, own in zip(self._pieces, settings, strict=True):
            values = (piece.values - piece.found.offset) / piece.found.scale
            results.append(estimator.denoised(values, piece.found, stronger(own, strength, estimator.options)))
        return results

    def sums(self, results: list[Array]) -> Array:
        """Return for each cell the count of its pixels, and the sums of the squared errors before and after."""
        columns = []
        for piece, other, scored, result in zip(self._pieces, self._others, self._scored, results, strict=True):
            difference = (piece.values - other) ** 2
            after = (result - other) ** 2 - (1 - self._share) * difference
            terms = np.where(scored, [np.ones(after.shape), self._share * difference, after], 0)
            columns.append(in_cells(terms).reshape(3, -1))
        return np.hstack(columns)


def _is_padding(first: Array, second: Array) -> Array:
    """Return where both exposures are exactly alike over a wide square. The dark ground between photons is not."""
    from scipy.ndimage import maximum_filter

    return np.asarray(~maximum_filter(first != second, (1, _PADDING, _PADDING)))


def score_of(sums: Array) -> Score:
    """Return the score for the cells' `sums`, whose errors are about independent."""
    counts, befores, afters = sums
    pixels = counts.sum()
    scatter = np.linalg.norm(afters - befores * afters.sum() / befores.sum())
    return Score(befores.sum() / pixels, afters.sum() / pixels, max(float(scatter), 1e-6 * befores.sum()) / pixels)


def best_strength(error_at: Callable[[float], float]) -> float:
    """Walk downhill from a strength of 1, and end at the lowest point of a parabola."""
    error = functools.cache(lambda steps: error_at(_STEP**steps))
    best = 0
    for stride in (-2, 2, -1, 1):
        while _WEAKEST <= best + stride <= _STRONGEST and error(best + stride) < error(best):
            best += stride
    between = 0.0
    if _WEAKEST < best < _STRONGEST:
        below, here, above = error(best - 1), error(best), error(best + 1)
        if below + above > 2 * here:
            between = (below - above) / (2 * (below + above - 2 * here))
    return float(f"{_STEP ** (best + between):.3g}")
