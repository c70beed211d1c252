"""One tile from input to result, on one rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from tvstokes_mpi.estimate.settings import GivenSettings, Settings
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.record import Tally
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import Reader, alone
from tvstokes_mpi.pipeline.intake import Survey
from tvstokes_mpi.pipeline.planes import denoise_piece
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.pipeline.volume.bricks import denoise_brick
from tvstokes_mpi.pipeline.volume.steps import VolumeSteps
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.workspace import Workspace


@dataclass(frozen=True)
class TiledPiece:
    """What is cut into tiles: a plane, three colours or a volume, with the `planes` of the stack that make it up."""

    planes: Sequence[int]
    found: Survey
    settings: Settings


def denoise_tile(
    stack: Stack,
    piece: TiledPiece,
    core: list[range],
    frame: list[range],
    options: Options,
    weights: tuple[float, ...],
    workspace: Workspace,
    on_iteration: Callable[[str], None],
) -> tuple[dict[int, Reader], list[Tally]]:
    """A reader of the result for each plane that the frame has, and a tally for each component.

    The readers take boxes of the whole image, and last as long as the workspace's scope. `on_iteration` is called with
    the name of the step.
    """
    box = Box(*frame[-2:])
    window = stack.window(box)
    inner = Box(*core[-2:]).relative_to(box)
    found = piece.found
    hooks = GivenSettings(piece.settings)
    options = replace(options, tune=False, projection="block-dct")

    if options.volume:
        planes = piece.planes[frame[0].start : frame[0].stop]
        readers = [_original(window, plane) for plane in planes]
        tallies = [Tally()]
        if not stack.is_alpha(planes[0]):
            shape = tuple(map(len, frame))
            origin = tuple(span.start for span in frame)
            depths = range(core[0].start - origin[0], core[0].stop - origin[0])
            brick = VolumeSteps(shape, weights, options, workspace, found.offset, found.scale, origin, on_iteration)
            result, tallies[0] = denoise_brick(window, planes, found, brick, hooks, (depths, inner))
            if result is not None:
                readers = list(map(brick.reader, result))
    else:

        def on_step(step: str, solver: Solver) -> tuple[Progress, Callable[[], None]]:
            return Progress(), partial(on_iteration, step)

        planes = piece.planes
        steps = Steps(alone(box.shape), options, workspace, found.offset, found.scale, on_step, is_whole=False)
        solutions = denoise_piece(window, planes, found, steps, hooks, core=inner)
        readers = [solution.image for solution in solutions]
        tallies = [solution.record.tally for solution in solutions]
    return {plane: _placed(read, box) for plane, read in zip(planes, readers, strict=True)}, tallies


def _original(window: Stack, plane: int) -> Reader:
    return lambda box: window.read(plane, box)


def _placed(read: Reader, frame: Box) -> Reader:
    return lambda box: read(box.relative_to(frame))
