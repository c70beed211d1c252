"""Estimating the error of a choice of parameters without a clean image, by Monte-Carlo SURE on a mosaic.

Stein's unbiased risk estimate of a denoiser `D` is `|D(y) - y|^2 + 2 trace(C D'(y))` plus a constant, for noise
with the covariance `C`. The trace is taken along one random direction with that covariance (Ramani, Blu and
Unser, 2008), which costs a second solve.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.noise.blocks import LARGE, SMALL
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.photons import Photons
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.pipeline.counts import Counts
from tvstokes_mpi.pipeline.refinement import refine
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.solvers.driver import InSteps, Stepwise, finished
from tvstokes_mpi.system.fft import scipy_fft
from tvstokes_mpi.system.threads import ALONE
from tvstokes_mpi.workspace import Array, Planes, Shape, Workspace

T = TypeVar("T")

_ITERATIONS = 48  # of each step on a plane
# Of each step on a volume, by whether it is refined. With fewer, step 2 would smooth less than its alpha says.
_VOLUME_SWEEPS = {False: {"tangent": 2, "image": 4}, True: {"tangent": 2, "image": 3}}
_CELL = 16  # pixels along the side of a square whose risk is about independent of its neighbours'
_MOST_ERROR = 4.0  # in the logarithm of the variance; nothing is trusted by then, and more would overflow


@dataclass(frozen=True)
class Caution:
    """How far the risk estimate is trusted."""

    probe: float  # in sigmas: well above the solver's error, and still nearly linear
    leeway: float  # the factor by which the noise's variance may be off
    errors: float  # the standard errors by which a choice must beat the defaults


def caution_for(noise: Noise, options: Options) -> Caution:
    """Return how far to trust the estimate, which is exact only for Gaussian noise that is known exactly."""
    error = min(noise.error, _MOST_ERROR)
    if noise.tails:
        return Caution(0.25, 2.0, 2.0)
    if noise.shape or noise.along_z or noise.curve or noise.doubt:
        return Caution(0.25, math.exp(error), 3.0)
    if noise.photons:
        return Caution(0.25, 1.1, 2.0)
    if options.noise_model == "white":
        return Caution(0.05, 1.0, 0.0)
    # What `auto` takes for white may still be far from Gaussian. A volume keeps less of the noise than a plane, so its
    # response is linear over a shorter range.
    return Caution(0.05 if options.volume else 0.2, math.exp(2 * error**2), 1.0)


class Trials:
    """Compares parameters by the results for a prepared mosaic, and for a copy that is perturbed in one direction.

    The mosaic is in `steps.image`. Only the pixels that are `scored` count.
    """

    def __init__(self, steps: Steps, noise: Noise, default: Parameters, scored: Array) -> None:
        self._noise = replace(noise, strength=1.0)  # any strength is applied to what the trials choose
        self._default = default
        self._caution = caution_for(noise, steps.options)
        self._measured: dict[Parameters, Array] = {}
        self._sigma = noise.sigma / steps.scale
        self._refinements = [self._noise if steps.options.refine else None]
        mosaic = steps.image.astype(np.float64)
        self._direction = direction(mosaic.shape, noise)
        noisy = is_noisy(mosaic)
        photons = None
        # Opponent colours are no counts. A volume's photons are scored as the solver sees them.
        if noise.photons and steps.options.colour != "joint" and not steps.options.volume:
            photons = noise.photons.in_units(steps.offset, 1)
            noisy = np.logical_or(noisy, mosaic < mosaic.max())
            mosaic = photons.restore(mosaic * steps.scale) / steps.scale
            self._direction *= np.sqrt(photons.variance(_halfway_to_local_mean(mosaic) * steps.scale)) / noise.sigma
        self._scored = scored & noisy
        self._noisy = mosaic.astype(steps.image.dtype)
        lowest = float(mosaic.min()) * steps.scale

        # Two threads take a copy of a volume each, where the memory for that is not rationed.
        self._threads = ALONE
        workspaces = [steps.workspace] * 2
        if steps.options.volume and steps.workspace.threads.count > 1 and steps.options.memory is None:
            self._threads = steps.workspace.threads
            workspaces = [Workspace(steps.options.precision) for _ in range(2)]
        self._copies = [_Copy(steps, each) for each in workspaces]
        self._copies[0].load(mosaic, photons, lowest)
        mosaic += self._direction * (self._caution.probe * self._sigma)
        self._copies[1].load(mosaic, photons, lowest)

    def risk(self, parameters: Parameters) -> float:
        """Return the risk above the defaults', at the worse end of what chance and the noise's variance allow."""
        misfit, trace = self._terms(parameters) - self._terms(self._default)
        leeway = self._caution.leeway
        risks = misfit + 2 * trace * (leeway if trace.sum() > 0 else 1 / leeway)
        return float(risks.sum() + self._caution.errors * risks.std() * math.sqrt(risks.size))

    def best_block(self, parameters: Parameters) -> int:
        """Return the side of the refinement's blocks that has the lesser risk. Neither is safer."""
        noises = [replace(self._noise, block=side) for side in (SMALL, LARGE)]
        small, large = self._measure(parameters, noises)
        misfit, trace = large - small
        return LARGE if np.sum(misfit + 2 * trace) < 0 else SMALL

    def _terms(self, parameters: Parameters) -> Array:
        if parameters not in self._measured:
            (self._measured[parameters],) = self._measure(parameters, self._refinements)
        return self._measured[parameters]

    def _measure(self, parameters: Parameters, refinements: Sequence[Noise | None]) -> list[Array]:
        """Return the two terms of the risk in each cell, for the refinement under each noise, or for none."""
        plain, perturbed = self._threads.map(lambda copy: copy.denoised(parameters, refinements), self._copies)
        found = []
        for result, other in zip(plain, perturbed, strict=True):
            terms = np.array([result - self._noisy, other - result])
            terms[0] *= terms[0]
            terms[1] *= self._direction
            terms *= self._scored
            sums = in_cells(terms).astype(np.float64)
            sums[0] /= self._sigma**2
            sums[1] /= self._caution.probe * self._sigma
            found.append(sums)
        return found


class _Copy:
    """A mosaic that is denoised many times. It keeps the result of step 1 for as long as delta stays the same."""

    def __init__(self, like: Steps, workspace: Workspace) -> None:
        given = like.options
        # A fixed iteration count makes the denoiser a continuous function, which the difference quotient needs.
        options = Options(given.variant, precision=given.precision, tol=0, max_iter=_ITERATIONS)
        self._steps = like.another(options, workspace)
        self._sweeps = _VOLUME_SWEEPS[given.refine]
        self._counts: Counts | None = None
        self._field: Planes = ()
        self._delta: float | None = None

    def load(self, values: Array, photons: Photons | None, lowest: float) -> None:
        self._steps.image[:] = values
        if photons:
            self._counts = Counts(self._steps, self._steps.image, photons, lowest)

    def denoised(self, parameters: Parameters, refinements: Sequence[Noise | None]) -> list[Array]:
        """Return the result in the mosaic's units: refined under each of these noises, or not at all for None."""
        steps = self._steps
        if parameters.delta != self._delta:
            self._smooth(parameters)
        results = []
        with steps.workspace.scope():
            guide, _ = self._solved(steps.reconstruct(self._field, parameters))
            for noise in refinements:
                result = refine(steps, guide, noise) if noise else guide
                if self._counts:
                    self._counts.restore(result)
                results.append(result.copy())
        return results

    def _smooth(self, parameters: Parameters) -> None:
        with self._steps.workspace.scope() as kept:
            field, _ = self._solved(self._steps.smooth_field(parameters))
            if self._field:
                for own, component in zip(self._field, field, strict=True):
                    own[:] = component
            else:
                self._field = field
                kept += field
        self._delta = parameters.delta

    def _solved(self, work: InSteps[T]) -> T:
        """Run a step, and return its result. A volume's gets a fixed number of sweeps, with no certificate."""
        if self._steps.image.ndim == 2:
            return finished(work)
        steps = Stepwise(work)
        for step in steps:
            for _ in range(self._sweeps[step.name]):
                step.solver.advance(step.solver.stride)
        return steps.result


def in_cells(terms: Array) -> Array:
    """Sum each of some images, which lie along the first axis, over cells whose errors are about independent."""
    for axis in reversed(range(1, terms.ndim)):
        terms = np.add.reduceat(terms, np.arange(0, terms.shape[axis], _CELL), axis)
    return terms


def direction(shape: Shape, noise: Noise) -> Array:
    """Return a random direction, with the noise's spectrum and a variance of 1."""
    signs = np.random.default_rng(0).choice((-1.0, 1.0), shape)
    if noise.shape is None and noise.along_z is None:
        return signs
    axes = (0, 1, 2) if noise.along_z else (-2, -1)
    return np.asarray(scipy_fft().idctn(signs * np.sqrt(noise.spectrum_on(shape)), norm="ortho", axes=axes))


def _halfway_to_local_mean(counts: Array) -> Array:
    """Return the mean of each count and its local mean, as the brightness by which slopes are weighed.

    What matters for counts is the change over a whole photon. The true brightness gives the slope at its start, and
    the count gives that at its end, so this is the trapezoid rule.
    """
    from scipy.ndimage import uniform_filter

    return np.asarray(counts + uniform_filter(counts, 5)) / 2


def is_noisy(mosaic: Array) -> Array:
    """Return False in blank and saturated areas, where the estimate's premise fails."""
    padded = np.pad(mosaic, [(0, 0), (1, 1), (1, 1)][-mosaic.ndim :], mode="edge")
    neighbours = padded[..., :-2, 1:-1], padded[..., 2:, 1:-1], padded[..., 1:-1, :-2], padded[..., 1:-1, 2:]
    return ~np.logical_and.reduce([mosaic == neighbour for neighbour in neighbours])
