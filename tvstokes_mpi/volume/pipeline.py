"""One brick from input to result, as `plane/pipeline.py` takes a plane. Its noise and parameters are known."""

from collections.abc import Sequence
from typing import Any

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.record import record
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import alone
from tvstokes_mpi.plane import intake, outliers
from tvstokes_mpi.plane.intake import Survey
from tvstokes_mpi.restart.moments import Restart
from tvstokes_mpi.volume.counts import Counts
from tvstokes_mpi.volume.holes import fill_holes
from tvstokes_mpi.volume.refinement import refine
from tvstokes_mpi.volume.steps import VolumeSteps
from tvstokes_mpi.workspace import Array


def prepare(
    stack: Stack, planes: Sequence[int], found: Survey, steps: VolumeSteps, known: Restart, core: tuple[range, Box]
) -> tuple[int, Counts | None]:
    """Fill `steps.image` with what the solver is to see. Returns the hot pixels in the `core`, and the way back."""
    whole, rough = alone(stack.shape), known.rough_noise(0)

    def load(z: int) -> int:
        """Hot pixels are found slice by slice, as a detector's are in every one."""
        intake.load(stack, planes[z], found, whole, steps.image[z])
        counted = core[1] if z in core[0] else Box.of((0, 0))
        return outliers.remove(whole, steps.image[z], rough, steps.offset, steps.scale, counted) if rough else 0

    removed = sum(steps.workspace.threads.map(load, range(len(planes))))
    if found.missing:
        fill_holes(steps.image)
    (noise,) = known.noises() or []
    return removed, Counts(steps, noise.photons, found.low) if noise.photons else None


def denoise_brick(
    stack: Stack, planes: Sequence[int], found: Survey, steps: VolumeSteps, known: Restart, core: tuple[range, Box]
) -> tuple[Array | None, dict[str, Any]]:
    """The result in the units of `steps.image`, or None if it is the input; and its record."""
    removed, counts = prepare(stack, planes, found, steps, known, core)
    (noise,), parameters, result, progress = known.noises() or [], known.parameters(), steps.image, []
    if parameters:
        normals, first = steps.smooth_normals(parameters)
        result, second = steps.reconstruct(normals, parameters)
        progress = [first, second]
        if steps.options.refine and noise.sigma:
            result = refine(steps, result, noise)
    if counts:
        counts.restore(result)
    about = record(steps.options, noise, parameters, *progress) | {"hot_pixels_removed": removed}
    return result if parameters or removed else None, about
