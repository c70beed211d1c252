"""One plane, or the three colours of a picture, from the loaded pixels to the result."""

from dataclasses import dataclass, replace

from tvstokes_mpi.model.record import PlaneRecord, Tally
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import Reader
from tvstokes_mpi.pipeline import outliers
from tvstokes_mpi.pipeline.colours import solve_colours
from tvstokes_mpi.pipeline.counts import Counts
from tvstokes_mpi.pipeline.holes import fill_holes
from tvstokes_mpi.pipeline.refinement import refine
from tvstokes_mpi.pipeline.saving import NO_KEEPER, Keeper
from tvstokes_mpi.pipeline.settings import Settings
from tvstokes_mpi.pipeline.solution import Solution, tau_readers
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.pipeline.tails import clip_tails
from tvstokes_mpi.solvers.driver import InSteps
from tvstokes_mpi.workspace import Planes


@dataclass(frozen=True)
class Block:
    """A rank's part of a piece. The `channels` hold `(image - offset) / scale`, with NaN for missing pixels.

    A single channel is `steps.image` itself. The pipeline works in these planes.
    """

    steps: Steps
    channels: Planes
    found: Survey

    @classmethod
    def empty(cls, steps: Steps, count: int, found: Survey) -> "Block":
        """Make one with room for so many channels, for the caller to fill."""
        channels = (steps.image,) if count == 1 else steps.workspace.planes(steps.image.shape, count)
        return cls(steps, channels, found)


@dataclass(frozen=True)
class Prepared:
    """What `prepare` has done to each channel."""

    hot_pixels: list[int]  # how many it has removed
    counts: list[Counts]  # the way back, if it has made the noise even


def denoise_planes(
    block: Block, settings: Settings, keeper: Keeper = NO_KEEPER, core: Box | None = None
) -> InSteps[list[Solution]]:
    """Collective: return a solution for each channel. They last as long as the workspace's scope.

    What they hold at missing pixels means nothing. A tile counts hot pixels only in its `core`.
    """
    steps = block.steps
    prepared = prepare(block, settings, core)

    def solve(component: int) -> InSteps[Solution]:
        noise, parameters = settings.noises[component], settings.parameters[component]
        if parameters is None:
            return unsolved(steps, noise)
        earlier = keeper.restore_tangents(steps.field, steps.workspace)
        tangents, first = earlier or (yield from steps.smooth_tangents(parameters))
        keeper.keep_tangents(steps.field, tangents, first)
        image, second = yield from steps.reconstruct(tangents, parameters)
        return solution_of(steps, PlaneRecord(noise, parameters, Tally(first, second)), image, tangents)

    if len(block.channels) == 1:
        solutions = [(yield from solve(0))]
    else:
        solutions = yield from solve_colours(steps, block.channels, solve, keeper)
    finish(steps, prepared, solutions)
    return solutions


def prepare(block: Block, settings: Settings, core: Box | None = None) -> Prepared:
    """Collective: remove hot pixels, fill holes, and make the noise even."""
    steps, channels = block.steps, block.channels
    subdomain, workspace = steps.subdomain, steps.workspace
    removed = [0] * len(channels)
    for n, noise in enumerate(settings.rough):
        removed[n] = outliers.remove(subdomain, channels[n], noise, steps.offset, steps.scale, core)
    if block.found.missing:
        for channel in channels:
            with workspace.scope():
                fill_holes(subdomain, channel, workspace.plane(channel.shape))
    counts = []
    noise = settings.noises[0]
    if noise.transform:
        counts = [Counts(steps, channel, noise.transform, block.found.low) for channel in channels]
        if noise.tails:
            for channel in channels:
                clip_tails(subdomain, workspace, channel, noise.transform.sigma / steps.scale, noise.tails)
    return Prepared(removed, counts)


def finish(steps: Steps, prepared: Prepared, solutions: list[Solution]) -> None:
    """Collective: take the solutions back to the input's brightness."""
    was_solved = any(solution.record.parameters for solution in solutions)
    for n, solution in enumerate(solutions):
        tally = replace(solution.record.tally, hot_pixels_removed=prepared.hot_pixels[n])
        solution.record = replace(solution.record, tally=tally)
        if prepared.counts:
            solution.image = prepared.counts[n].restore(steps.store(solution.image))
        solution.is_the_input = not was_solved and not any(prepared.hot_pixels)


def solution_of(steps: Steps, record: PlaneRecord, image: Reader, tangents: Planes) -> Solution:
    """Collective: return the solution for the results of the two steps, refined on request."""
    assert record.parameters
    if steps.options.refine and record.noise.sigma:
        with steps.workspace.scope() as kept:
            kept.append(refine(steps, steps.store(image), record.noise))
        image = steps.reader(kept[0])
    tau = tau_readers(steps, tangents, record.parameters.delta * record.parameters.data_range)
    return Solution(image, tau, record)


def unsolved(steps: Steps, noise: Noise) -> Solution:
    """Collective: return the solution for a plane without noise. The model's limit is `d0`, with `tau = P tau0`."""
    tau = []
    if steps.options.save:
        with steps.workspace.scope() as kept:
            field = steps.tangent_problem(1.0, 1.0).start()
            kept += field
        tau = tau_readers(steps, field, steps.scale)
    return Solution(steps.reader(steps.image), tau, PlaneRecord(noise))
