"""One brick of a volume from its loaded voxels to the result, as `pipeline/planes.py` takes a plane."""

import numpy as np

from tvstokes_mpi.model.record import Tally
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.noise.tails import REACH, clipped
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.pipeline.settings import Settings
from tvstokes_mpi.pipeline.volume import outliers
from tvstokes_mpi.pipeline.volume.counts import Counts
from tvstokes_mpi.pipeline.volume.holes import fill_holes
from tvstokes_mpi.pipeline.volume.refinement import refine
from tvstokes_mpi.pipeline.volume.steps import VolumeSteps
from tvstokes_mpi.solvers.driver import InSteps
from tvstokes_mpi.workspace import Array

Core = tuple[range, Box]  # some slices of a brick, and a box of each

_NO_CORE = range(0), Box.of((0, 0))


def prepare(steps: VolumeSteps, found: Survey, settings: Settings, core: Core = _NO_CORE) -> tuple[int, Counts | None]:
    """Remove hot pixels from `steps.image`, fill its holes, and make its noise even.

    Returns the number of hot pixels in the `core`, and the way back from even noise.
    """
    removed = 0
    if settings.rough:
        removed = outliers.remove(steps, settings.rough[0], *core)
    if found.missing:
        fill_holes(steps.image)
    (noise,) = settings.noises
    if noise.transform is None:
        return removed, None
    counts = Counts(steps, noise.transform, found.low)
    if noise.tails:
        for each in steps.image:
            each[:] = clipped(np.pad(each, REACH, "reflect"), noise.transform.sigma / steps.scale, noise.tails)
    return removed, counts


def denoise_brick(
    steps: VolumeSteps, found: Survey, settings: Settings, core: Core = _NO_CORE
) -> InSteps[tuple[Array | None, Tally]]:
    """Return the result in the units of `steps.image`, or None if it is the input; and how it came about."""
    removed, counts = prepare(steps, found, settings, core)
    (noise,), (parameters,) = settings.noises, settings.parameters
    result = steps.image
    tally = Tally(hot_pixels_removed=removed)
    if parameters:
        normals, first = yield from steps.smooth_normals(parameters)
        result, second = yield from steps.reconstruct(normals, parameters)
        tally = Tally(first, second, removed)
        if steps.options.refine and noise.sigma:
            result = refine(steps, result, noise)
    if counts:
        counts.restore(result)
    if not parameters and not removed:
        return None, tally
    return result, tally
