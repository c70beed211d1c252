"""One brick from input to result, as `pipeline/planes.py` takes a plane. Its noise and parameters are known."""

from collections.abc import Sequence

import numpy as np

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.record import Tally
from tvstokes_mpi.noise.tails import REACH, clipped
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import alone
from tvstokes_mpi.pipeline import intake
from tvstokes_mpi.pipeline.hooks import Hooks
from tvstokes_mpi.pipeline.intake import Survey
from tvstokes_mpi.pipeline.volume import outliers
from tvstokes_mpi.pipeline.volume.counts import Counts
from tvstokes_mpi.pipeline.volume.holes import fill_holes
from tvstokes_mpi.pipeline.volume.refinement import refine
from tvstokes_mpi.pipeline.volume.steps import VolumeSteps
from tvstokes_mpi.workspace import Array


def prepare(
    stack: Stack, planes: Sequence[int], found: Survey, steps: VolumeSteps, hooks: Hooks, core: tuple[range, Box]
) -> tuple[int, Counts | None]:
    """Fill `steps.image` with what the solver is to see. Returns the hot pixels in the `core`, and the way back."""
    whole = alone(stack.shape)

    def load(z: int) -> None:
        intake.load(stack, planes[z], found, whole, steps.image[z])

    steps.workspace.threads.map(load, range(len(planes)))
    removed = 0
    if rough := hooks.known_rough_noise(0):
        removed = outliers.remove(steps, rough, *core)
    if found.missing:
        fill_holes(steps.image)
    (noise,) = hooks.known_noises() or []
    if noise.transform is None:
        return removed, None
    counts = Counts(steps, noise.transform, found.low)
    if noise.tails:
        for each in steps.image:
            each[:] = clipped(np.pad(each, REACH, "reflect"), noise.transform.sigma / steps.scale, noise.tails)
    return removed, counts


def denoise_brick(
    stack: Stack, planes: Sequence[int], found: Survey, steps: VolumeSteps, hooks: Hooks, core: tuple[range, Box]
) -> tuple[Array | None, Tally]:
    """The result in the units of `steps.image`, or None if it is the input; and how it came about."""
    removed, counts = prepare(stack, planes, found, steps, hooks, core)
    (noise,) = hooks.known_noises() or []
    parameters = hooks.known_parameters()
    result = steps.image
    tally = Tally(hot_pixels_removed=removed)
    if parameters:
        normals, first = steps.smooth_normals(parameters)
        result, second = steps.reconstruct(normals, parameters)
        tally = Tally(first, second, removed)
        if steps.options.refine and noise.sigma:
            result = refine(steps, result, noise)
    if counts:
        counts.restore(result)
    if not parameters and not removed:
        return None, tally
    return result, tally
