"""The stages in their order: a plane, three colours or a volume, from the loaded pixels to the result."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from tvstokes_mpi.model.record import PlaneRecord, Tally
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.domain import Domain, Reader
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import alone
from tvstokes_mpi.pipeline import border, counts, holes, outliers, refinement, spikes, tails
from tvstokes_mpi.pipeline.colours import solve_colours
from tvstokes_mpi.pipeline.counts import Counts
from tvstokes_mpi.pipeline.needs import Needs, of_all
from tvstokes_mpi.pipeline.plane_steps import PlaneSteps
from tvstokes_mpi.pipeline.removed import measure_removed
from tvstokes_mpi.pipeline.saving import NO_KEEPER, Keeper
from tvstokes_mpi.pipeline.settings import Settings
from tvstokes_mpi.pipeline.solution import Solution, Solved, tau_readers
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.pipeline.untouched import Untouched
from tvstokes_mpi.pipeline.volume_steps import VolumeSteps
from tvstokes_mpi.solvers.driver import InSteps
from tvstokes_mpi.workspace import Array, Planes, Workspace


@dataclass(frozen=True)
class Block:
    """A rank's part of a piece. The `channels` hold `(image - offset) / scale`, with NaN for missing pixels.

    A single channel is `steps.image` itself. The pipeline works in these arrays.
    """

    steps: Steps
    channels: Planes
    found: Survey

    @classmethod
    def empty(cls, steps: Steps, count: int, found: Survey) -> "Block":
        """Make one with room for so many channels, for the caller to fill."""
        channels = (steps.image,) if count == 1 else steps.workspace.planes(steps.image.shape, count)
        return cls(steps, channels, found)


def steps_alone(frame: Box, weights: tuple[float, ...], options: Options, workspace: Workspace, found: Survey) -> Steps:
    """Return the steps for a frame that one rank solves alone. A plane's coordinates count from the frame's corner."""
    if len(frame) == 3:
        return VolumeSteps(Domain(frame), weights, options, workspace, found.offset, found.scale)
    return PlaneSteps(alone(frame.shape), options, workspace, found.offset, found.scale)


@dataclass(frozen=True)
class Prepared:
    """What `prepare` has done to each channel."""

    hot_pixels: list[int]  # how many it has removed
    counts: list[Counts]  # the way back, if it has made the noise even
    untouched: list[Untouched]  # the pixels that it has set aside


@functools.cache
def needs_of(axes: int, block: int) -> Needs:
    """Return what the stages need for an image with so many axes. `block` is the refinement's, or 0 without it."""
    stages = [border.NEEDS, outliers.NEEDS, spikes.NEEDS, holes.NEEDS, counts.needs(axes), tails.NEEDS]
    if block:
        stages.append(refinement.needs(block))
    return of_all(stages)


def denoise_piece(
    block: Block, settings: Settings, keeper: Keeper = NO_KEEPER, core: Box | None = None
) -> InSteps[list[Solution]]:
    """Collective: return a solution for each channel. They last as long as the workspace's scope.

    What they hold at missing pixels means nothing. A tile counts hot pixels only in its `core`.
    """
    steps = block.steps
    prepared = prepare(block, settings, core)

    def solve(component: int) -> InSteps[Solved]:
        noise, parameters = settings.noises[component], settings.parameters[component]
        if parameters is None:
            return unsolved(steps, noise)
        earlier = keeper.restore_tangents(steps.field, steps.workspace)
        field, first = earlier or (yield from steps.smooth_field(parameters))
        keeper.keep_tangents(steps.field, field, first)
        values, second = yield from steps.reconstruct(field, parameters)
        return after_the_steps(steps, PlaneRecord(noise, parameters, Tally(first, second)), values, field)

    if len(block.channels) == 1:
        solved = [(yield from solve(0))]
    else:
        solved = yield from solve_colours(steps, block.channels, solve, keeper)
    return finish(block, prepared, solved)


def prepare(block: Block, settings: Settings, core: Box | None = None) -> Prepared:
    """Collective: set aside a constant border, remove hot pixels, set aside spikes, fill holes, and even the noise."""
    steps, channels = block.steps, block.channels
    noise = settings.noises[0]
    untouched = [Untouched(steps.domain) for _ in channels]
    has_holes = block.found.missing > 0
    if steps.options.best and noise.border is not None and noise.sigma:
        has_holes = True
        for channel, marks in zip(channels, untouched, strict=True):
            border.set_aside_border(steps, channel, noise.border, marks)
    removed = [0] * len(channels)
    for n, rough in enumerate(settings.rough):
        removed[n] = outliers.remove_outliers(steps, channels[n], rough, core or steps.domain.block)
    if noise.spikes is not None and noise.sigma:
        for channel, marks in zip(channels, untouched, strict=True):
            spikes.set_aside_spikes(steps, channel, noise, marks)
        spikes.rescale(steps, channels)
    if has_holes:
        for channel in channels:
            holes.fill_holes(steps, channel)
    ways_back = []
    if noise.transform:
        ways_back = [Counts(steps, channel, noise.transform, block.found.low) for channel in channels]
        if noise.tails:
            for channel in channels:
                tails.clip_tails(steps, channel, noise.transform.sigma, noise.tails)
    return Prepared(removed, ways_back, untouched)


def after_the_steps(steps: Steps, record: PlaneRecord, values: Array, field: Planes) -> Solved:
    """Collective: return the results of the two steps, refined on request."""
    assert record.parameters
    if steps.options.refine and record.noise.sigma:
        values = refinement.refine(steps, values, record.noise)
    removed, compared = measure_removed(steps, values, record.noise.sigma)
    tau = tau_readers(steps, field, record.parameters.delta * record.parameters.data_range)
    return Solved(values, tau, replace(record, tally=replace(record.tally, removed=removed, compared=compared)))


def unsolved(steps: Steps, noise: Noise) -> Solved:
    """Collective: return the result for an image without noise. The model's limit is `d0`, with `tau = P tau0`."""
    tau = []
    if steps.options.save:
        assert isinstance(steps, PlaneSteps)
        tau = tau_readers(steps, steps.unsmoothed_field(), steps.scale)
    return Solved(steps.image, tau, PlaneRecord(noise))


def finish(block: Block, prepared: Prepared, solved: list[Solved]) -> list[Solution]:
    """Collective: take the results back to the input's brightness and units."""
    is_the_input = not any(each.record.parameters for each in solved) and not any(prepared.hot_pixels)
    solutions = []
    for n, each in enumerate(solved):
        low, high = -math.inf, math.inf
        if prepared.counts:
            prepared.counts[n].restore(each.values)
            low = block.found.low
        if block.steps.options.refine:  # which overshoots at edges
            low, high = block.found.low, block.found.high
        read = _clipped(block.steps.reader(each.values), low, high)
        tally = replace(each.record.tally, hot_pixels_removed=prepared.hot_pixels[n])
        record = replace(each.record, tally=tally)
        solutions.append(Solution(read, each.tau, record, is_the_input, prepared.untouched[n]))
    return solutions


def _clipped(read: Reader, low: float, high: float) -> Reader:
    if (low, high) == (-math.inf, math.inf):
        return read

    def read_clipped(box: Box) -> Array:
        values = read(box)
        return np.clip(values, low, high, out=values)

    return read_clipped
