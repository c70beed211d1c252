"""Estimating the error of a choice of parameters without a clean image, by Monte-Carlo SURE on a mosaic.

Stein's unbiased risk estimate of a denoiser `D` is `|D(y) - y|^2 + 2 trace(C D'(y))` plus a constant, for noise
with the covariance `C`. The trace is taken along one random direction with that covariance (Ramani, Blu and
Unser, 2008), which costs a second solve.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.subdomain import alone
from tvstokes_mpi.pipeline.counts import Counts
from tvstokes_mpi.pipeline.refinement import refine
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.solvers.driver import finished
from tvstokes_mpi.system.fft import scipy_fft
from tvstokes_mpi.workspace import Array, Planes, Workspace

_CELL = 16  # pixels along the side of a square whose risk is about independent of its neighbours'


@dataclass(frozen=True)
class Caution:
    """How far the risk estimate is trusted."""

    probe: float  # in sigmas: well above the solver's error, and still nearly linear
    leeway: float  # the factor by which the noise's variance may be off
    errors: float  # the standard errors by which a choice must beat the defaults


def caution_for(noise: Noise, options: Options) -> Caution:
    """Return how far to trust the estimate, which is exact only for Gaussian noise that is known exactly."""
    if noise.tails:
        return Caution(0.25, 2.0, 2.0)
    if noise.shape or noise.curve or noise.doubt:
        return Caution(0.25, math.exp(noise.error), 3.0)
    if noise.photons:
        return Caution(0.25, 1.1, 2.0)
    if options.noise_model == "white":
        return Caution(0.05, 1.0, 0.0)
    return Caution(0.2, math.exp(2 * noise.error**2), 1.0)  # what `auto` takes for white may still be far from Gaussian


class Risk(ABC):
    """Compares parameters by the results for a noisy sample, and for a copy that is perturbed in one `_direction`."""

    _noisy: Array
    _direction: Array
    _scored: Array

    def __init__(self, options: Options, noise: Noise, default: Parameters) -> None:
        self._noise = noise
        self._default = default
        self._refined = options.refine
        self._caution = caution_for(noise, options)
        self._measured: dict[tuple[Parameters, int], Array] = {}

    @abstractmethod
    def _results(self, parameters: Parameters, noise: Noise) -> list[Array]:
        """Return the results for the sample and for its copy, refined for this `noise` if at all."""

    def risk(self, parameters: Parameters) -> float:
        """Return the risk above the defaults', at the worse end of what chance and the noise's variance allow."""
        block = self._noise.block
        misfit, trace = self._terms(parameters, block) - self._terms(self._default, block)
        leeway = self._caution.leeway
        risks = misfit + 2 * trace * (leeway if trace.sum() > 0 else 1 / leeway)
        return float(risks.sum() + self._caution.errors * risks.std() * math.sqrt(risks.size))

    def risk_of_blocks(self, parameters: Parameters, side: int) -> float:
        """Return the risk of refining in blocks of this side, above that for the noise's own. Neither is safer."""
        misfit, trace = self._terms(parameters, side) - self._terms(parameters, self._noise.block)
        return float(np.sum(misfit + 2 * trace))

    def _terms(self, parameters: Parameters, block: int) -> Array:
        if (parameters, block) not in self._measured:
            self._measured[parameters, block] = self._measure(parameters, block)
        return self._measured[parameters, block]

    def _measure(self, parameters: Parameters, block: int) -> Array:
        """Return the two terms of the risk, in each cell."""
        results = self._results(parameters, replace(self._noise, block=block))
        sigma = self._noise.sigma
        terms = (
            ((results[0] - self._noisy) / sigma) ** 2,
            self._direction * (results[1] - results[0]) / (self._caution.probe * sigma),
        )
        sums = np.array(terms) * self._scored
        for axis in range(1, sums.ndim):
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], _CELL), axis)
        return sums


class Trials(Risk):
    """Solves on the mosaic in `steps.image`, and on a perturbed copy. It scores the pixels that are `clear`."""

    def __init__(self, steps: Steps, noise: Noise, default: Parameters, clear: Array) -> None:
        super().__init__(steps.options, noise, default)
        mosaic = steps.image.astype(np.float64)
        self._direction = direction(mosaic.shape, noise)
        noisy = is_noisy(mosaic)
        photons = None
        if noise.photons and steps.options.colour != "joint":  # opponent colours are no counts
            photons = noise.photons.in_units(steps.offset, 1)
            noisy = np.logical_or(noisy, mosaic < mosaic.max())
            mosaic = photons.restore(mosaic * steps.scale) / steps.scale
            self._direction *= np.sqrt(photons.variance(_halfway_to_local_mean(mosaic) * steps.scale)) / noise.sigma
        self._scored = clear & noisy
        self._noisy = mosaic * steps.scale
        whole = alone(mosaic.shape)
        # A fixed iteration count makes the denoiser a continuous function, which the difference quotient needs.
        options = Options(steps.options.variant, precision=steps.options.precision, tol=0, max_iter=48)
        self._copies = [Steps(whole, options, Workspace(options.precision), 0.0, steps.scale) for _ in range(2)]
        self._copies[0].image[:] = mosaic
        self._copies[1].image[:] = mosaic + self._direction * (self._caution.probe * noise.sigma / steps.scale)
        self._counts: list[Counts | None] = [None, None]
        if photons:
            self._counts = [Counts(copy, copy.image, photons, self._noisy.min()) for copy in self._copies]
        self._delta: float | None = None
        self._tangents: list[Planes] = [copy.workspace.planes(copy.field.frame.shape, 2) for copy in self._copies]

    def _results(self, parameters: Parameters, noise: Noise) -> list[Array]:
        results = []
        for copy, tangents, counts in zip(self._copies, self._tangents, self._counts, strict=True):
            with copy.workspace.scope():
                if parameters.delta != self._delta:
                    for kept, component in zip(tangents, finished(copy.smooth_tangents(parameters))[0], strict=True):
                        kept[:] = component
                read, _ = finished(copy.reconstruct(tangents, parameters))
                if self._refined:
                    read = copy.reader(refine(copy, copy.store(read), noise))
                if counts:
                    read = counts.restore(copy.store(read))
                results.append(read(copy.subdomain.block))
        self._delta = parameters.delta
        return results


def direction(shape: tuple[int, ...], noise: Noise) -> Array:
    """Return a random direction, with the noise's spectrum in each slice and a variance of 1."""
    signs = np.random.default_rng(0).choice((-1.0, 1.0), shape)
    if noise.shape is None:
        return signs
    amplitudes = np.sqrt(noise.spectrum_on(*shape[-2:]))
    return np.asarray(scipy_fft().idctn(signs * amplitudes, norm="ortho", axes=(-2, -1)))


def _halfway_to_local_mean(counts: Array) -> Array:
    """What matters for counts is the change over a whole photon. Weighing slopes by the true brightness gives the
    slope at its start, and weighing them by the count that at its end, so this is the trapezoid rule.
    """
    from scipy.ndimage import uniform_filter

    return np.asarray(counts + uniform_filter(counts, 5)) / 2


def is_noisy(mosaic: Array) -> Array:
    """Return False in blank and saturated areas, where the estimate's premise fails."""
    padded = np.pad(mosaic, 1, mode="edge")
    neighbours = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    return ~np.logical_and.reduce([mosaic == neighbour for neighbour in neighbours])
