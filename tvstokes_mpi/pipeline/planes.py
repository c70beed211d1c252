"""One piece from input to result. A piece is a plane, or the three colours of a picture."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from tvstokes_mpi.estimate.assessment import assess, decide, sample_of
from tvstokes_mpi.estimate.choice import choose_parameters
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.record import PlaneRecord, Tally
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import Reader
from tvstokes_mpi.pipeline import intake, outliers
from tvstokes_mpi.pipeline.colours import solve_colours
from tvstokes_mpi.pipeline.counts import Counts
from tvstokes_mpi.pipeline.hooks import Hooks
from tvstokes_mpi.pipeline.intake import Survey
from tvstokes_mpi.pipeline.refinement import refine
from tvstokes_mpi.pipeline.solution import Solution, tau_readers
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.pipeline.tails import clip_tails
from tvstokes_mpi.workspace import Array, Planes

_MOST_ASKED = 8
_FAINT_NOISE = 1.5  # grey levels; below this, rounding adds about as much error as the solve leaves


@dataclass(frozen=True)
class Prepared:
    """A piece as the solver wants it: in memory, without hot pixels and holes, and with even noise."""

    channels: Planes
    noises: list[Noise]  # for each component
    hot_pixels: list[int]  # removed from each channel
    counts: list[Counts]  # the way back for each channel, if its noise was made even


def denoise_piece(
    stack: Stack,
    piece: Sequence[int],
    found: Survey,
    steps: Steps,
    hooks: Hooks,
    shared: Sequence[Noise] = (),
    core: Box | None = None,
) -> list[Solution]:
    """Collective over the ranks of `steps`: a solution for each plane. They last as long as the workspace's scope.

    What they hold at missing pixels means nothing. A tile counts hot pixels only in its `core`.
    `shared` are the noise models of the piece's channel, if it has any.
    """
    if stack.is_alpha(piece[0]):
        return [replace(unsolved(steps, Noise("white", 0.0)), image=_original(stack, piece[0], steps))]
    prepared = prepare(stack, piece, found, steps, hooks, shared, core)

    def solve(component: int) -> Solution:
        return _solve(steps, prepared.noises[component], stack.data_range, hooks)

    solutions = [solve(0)] if len(piece) == 1 else solve_colours(steps, prepared.channels, solve, hooks)
    finish(stack, piece, steps, prepared, solutions)
    return solutions


def prepare(
    stack: Stack,
    piece: Sequence[int],
    found: Survey,
    steps: Steps,
    hooks: Hooks,
    shared: Sequence[Noise],
    core: Box | None = None,
) -> Prepared:
    """Collective: all that `denoise_piece` does before the solve."""
    subdomain, workspace = steps.subdomain, steps.workspace
    channels, removed = _load_piece(stack, piece, found, steps, hooks, core)
    noises = hooks.known_noises()
    if not noises:
        noises = decide(subdomain.ranks, _sample(channels, steps), steps.options, shared)
    hooks.on_noises(steps.offset, noises)
    if found.missing:
        for channel in channels:
            with workspace.scope():
                intake.fill_holes(subdomain, channel, workspace.plane(channel.shape))
    counts = []
    if transform := noises[0].transform:
        counts = [Counts(steps, channel, transform, found.low) for channel in channels]
        if noises[0].tails:
            for channel in channels:
                clip_tails(subdomain, workspace, channel, transform.sigma / steps.scale, noises[0].tails)
    return Prepared(channels, noises, removed, counts)


def finish(stack: Stack, piece: Sequence[int], steps: Steps, prepared: Prepared, solutions: list[Solution]) -> None:
    """Collective: take the solutions back to the input's brightness."""
    was_solved = any(solution.record.parameters for solution in solutions)
    for n, (plane, solution) in enumerate(zip(piece, solutions, strict=True)):
        tally = replace(solution.record.tally, hot_pixels_removed=prepared.hot_pixels[n])
        solution.record = replace(solution.record, tally=tally)
        if prepared.counts:
            solution.image = prepared.counts[n].restore(steps.store(solution.image))
        if not was_solved and not any(prepared.hot_pixels):
            solution.image = _original(stack, plane, steps)


def sample_piece(stack: Stack, piece: Sequence[int], found: Survey, steps: Steps) -> Sample:
    """Collective: that from which `denoise_piece` would tell the noise."""
    channels, _ = _load_piece(stack, piece, found, steps, Hooks(), None)
    return _sample(channels, steps)


def dimmest(surveys: list[Survey]) -> list[int]:
    """The numbers of the few that are worth asking whether they are faint."""
    dim = [n for n, found in enumerate(surveys) if found.is_dim]
    return sorted(dim, key=lambda n: surveys[n].bright)[:_MOST_ASKED]


def is_faint(stack: Stack, plane: int, found: Survey, steps: Steps) -> bool:
    """Collective: whether a plane holds so few photons that whole numbers could not hold its result."""
    intake.load(stack, plane, found, steps.subdomain, steps.image)
    (noise,) = assess(steps.subdomain, (steps.image,), steps.options, steps.offset, steps.scale)
    return seems_faint(noise, found)


def seems_faint(noise: Noise, found: Survey) -> bool:
    """Whether a plane with this noise holds counts, and only a few."""
    if noise.sigma >= _FAINT_NOISE:
        return False
    if noise.name == "poisson":
        return True
    return found.low == 0 and noise.sigma > 0  # an even plane cannot show its gain


def _sample(channels: Planes, steps: Steps) -> Sample:
    return sample_of(steps.subdomain, channels, steps.options, steps.offset, steps.scale)


def _load_piece(
    stack: Stack, piece: Sequence[int], found: Survey, steps: Steps, hooks: Hooks, core: Box | None
) -> tuple[Planes, list[int]]:
    """Its channels, and the number of hot pixels that were removed from each."""
    channels = (steps.image,) if len(piece) == 1 else steps.workspace.planes(steps.image.shape, len(piece))
    removed = []
    for n, (plane, channel) in enumerate(zip(piece, channels, strict=True)):
        removed.append(_load(stack, plane, found, steps, channel, hooks.known_rough_noise(n), core))
    return channels, removed


def _load(
    stack: Stack, plane: int, found: Survey, steps: Steps, channel: Array, rough: Noise | None, core: Box | None
) -> int:
    """Returns the number of hot pixels that were removed."""
    intake.load(stack, plane, found, steps.subdomain, channel, steps.workspace.threads)
    if steps.options.hot_pixels == "keep":
        return 0
    # With no regard to the other options, so that any run on this image finds the same pixels.
    noise = rough or assess(steps.subdomain, (channel,), Options(), steps.offset, steps.scale)[0]
    return outliers.remove(steps.subdomain, channel, noise, steps.offset, steps.scale, core)


def _solve(steps: Steps, noise: Noise, data_range: float, hooks: Hooks) -> Solution:
    """The two steps on `steps.image`, and the refinement."""
    parameters = hooks.known_parameters() or choose_parameters(steps, noise, data_range)
    if parameters is None:
        return unsolved(steps, noise)
    hooks.on_parameters(parameters)
    tangents, first = hooks.known_tangents(steps.field, steps.workspace) or steps.smooth_tangents(parameters)
    hooks.on_tangents(steps.field, tangents, first)
    image, second = steps.reconstruct(tangents, parameters)
    return solution_of(steps, PlaneRecord(noise, parameters, Tally(first, second)), image, tangents)


def solution_of(steps: Steps, record: PlaneRecord, image: Reader, tangents: Planes) -> Solution:
    """Collective: from the results of the two steps, refined on request."""
    assert record.parameters
    if steps.options.refine and record.noise.sigma:
        with steps.workspace.scope() as kept:
            kept.append(refine(steps, steps.store(image), record.noise))
        image = steps.reader(kept[0])
    tau = tau_readers(steps, tangents, record.parameters.delta * record.parameters.data_range)
    return Solution(image, tau, record)


def unsolved(steps: Steps, noise: Noise) -> Solution:
    """For alpha, and for a plane without noise, where the model's limit is `d0` with `tau = P tau0`."""
    tau = []
    if steps.options.save:
        with steps.workspace.scope() as kept:
            field = steps.tangent_problem(1.0, 1.0).start()
            kept += field
        tau = tau_readers(steps, field, steps.scale)
    return Solution(steps.reader(steps.image), tau, PlaneRecord(noise))


def _original(stack: Stack, plane: int, steps: Steps) -> Reader:
    read = stack.rereader(plane, steps.subdomain.block)
    return lambda box: read(box)[0]
