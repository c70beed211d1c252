"""Choosing a volume's parameters by trial solves on a sample.

The best alpha depends on what the volume shows far more than a plane's does, so it is always searched for. So is the
size of the refinement's blocks, which its slices alone do not tell.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from tvstokes_mpi.estimate.parameters import by_default, given_parameters
from tvstokes_mpi.estimate.risk import Risk, direction, is_noisy
from tvstokes_mpi.estimate.tuning import best_alpha, search
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.noise.blocks import LARGE, SMALL
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options.options import GRADIENT
from tvstokes_mpi.pipeline.volume.refinement import refine
from tvstokes_mpi.pipeline.volume.steps import VolumeSteps
from tvstokes_mpi.solvers.driver import InSteps, Stepwise
from tvstokes_mpi.system.threads import ALONE
from tvstokes_mpi.workspace import Array, Planes, Workspace

T = TypeVar("T")

_FEWEST = 8000  # voxels, from which an estimate of the error is any use
# A fixed iteration count makes the denoiser a continuous function, which the difference quotient needs.
# With fewer sweeps, step 2 would smooth less than its alpha says, and the search would overshoot.
_SWEEPS = {"tangent": 3, "image": 4}
_PROBE = 0.05  # sigmas. Less of the noise is left than in a plane, so the response is linear over a shorter range


def choose_for_volume(sample: VolumeSteps, noise: Noise, scored: Array) -> tuple[Parameters | None, int]:
    """Return a volume's parameters, and the side of its refinement's blocks, from a prepared mosaic."""
    options = sample.options
    given = given_parameters(options)
    parameters = by_default(options, sample.scale, noise, GRADIENT, sample.weights)
    block = SMALL
    if parameters is None:
        return None, block
    has_choices = options.tune or options.refine or "alpha" not in given
    if noise.sigma and has_choices and scored.sum() >= _FEWEST:
        trials = VolumeTrials(sample, replace(noise, block=block), parameters, scored)
        if "alpha" not in given:
            parameters = best_alpha(trials, parameters)
        if options.tune:
            parameters = search(trials, [parameters], set(given))
        if options.refine and trials.risk_of_blocks(parameters, LARGE) < 0:
            block = LARGE
    return parameters.stronger(options.strength, given), block


class VolumeTrials(Risk):
    """Solves on the sample in `steps` and on a perturbed copy. Photons are scored as the solver sees them."""

    def __init__(self, steps: VolumeSteps, noise: Noise, default: Parameters, scored: Array) -> None:
        super().__init__(steps.options, noise, default)
        if noise.name == "white" and not noise.doubt:
            self._caution = replace(self._caution, probe=_PROBE)
        self._noisy = steps.image * np.float64(steps.scale)
        self._direction = direction(steps.shape, noise)
        self._scored = scored & np.array([is_noisy(each) for each in steps.image])
        options = replace(steps.options, strength=1.0)
        # Two threads take a copy each, where the memory for that is not rationed.
        self._threads = ALONE
        workspaces = [steps.workspace] * 2
        if steps.workspace.threads.count > 1 and options.memory is None:
            self._threads = steps.workspace.threads
            workspaces = [Workspace(options.precision) for _ in range(2)]
        self._copies = [replace(steps, options=options, workspace=each) for each in workspaces]
        self._copies[0].image[:] = steps.image
        self._copies[1].image[:] = steps.image + self._direction * (self._caution.probe * noise.sigma / steps.scale)
        self._normals: list[Planes] = [(copy.plane(), copy.plane(), copy.plane()) for copy in self._copies]
        self._delta: float | None = None

    def _results(self, parameters: Parameters, noise: Noise) -> list[Array]:
        def result_of(n: int) -> Array:
            copy, normals = self._copies[n], self._normals[n]
            with copy.workspace.scope():
                if parameters.delta != self._delta:
                    field, _ = _roughly(copy.smooth_normals(parameters))
                    for kept, component in zip(normals, field, strict=True):
                        kept[:] = component
                result, _ = _roughly(copy.reconstruct(normals, parameters))
                if self._refined:
                    result = refine(copy, result, noise)
                return result * np.float64(copy.scale)

        results = self._threads.map(result_of, [0, 1])
        self._delta = parameters.delta
        return results


def _roughly(work: InSteps[T]) -> T:
    """Give each step its fixed number of sweeps, with no certificate, and return the result."""
    steps = Stepwise(work)
    for step in steps:
        for _ in range(_SWEEPS[step.name]):
            step.solver.advance(step.solver.stride)
    return steps.result
