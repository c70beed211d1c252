"""One tile from input to result, on one rank."""

from collections.abc import Sequence
from dataclasses import dataclass

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.record import Tally
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import Reader, alone
from tvstokes_mpi.pipeline.planes import denoise_planes
from tvstokes_mpi.pipeline.settings import Settings
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.pipeline.volume.bricks import denoise_brick
from tvstokes_mpi.pipeline.volume.steps import VolumeSteps
from tvstokes_mpi.run.intake import load_block, load_brick, reader_of
from tvstokes_mpi.solvers.driver import InSteps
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
    core: Box,
    frame: Box,
    options: Options,
    weights: tuple[float, ...],
    workspace: Workspace,
) -> InSteps[tuple[dict[int, Reader], list[Tally]]]:
    """Return a reader of the result for each plane that the frame has, and a tally for each component.

    The readers take boxes of the whole image, and last as long as the workspace's scope.
    """
    box = Box(*frame[-2:])
    window = stack.window(box)
    inner = Box(*core[-2:]).relative_to(box)
    found = piece.found

    if options.volume:
        planes = piece.planes[frame[0].start : frame[0].stop]
        readers = [_original(window, plane) for plane in planes]
        tallies = [Tally()]
        if not stack.is_alpha(planes[0]):
            origin = tuple(span.start for span in frame)
            depths = range(core[0].start - origin[0], core[0].stop - origin[0])
            brick = VolumeSteps(tuple(map(len, frame)), weights, options, workspace, found.offset, found.scale, origin)
            load_brick(window, planes, found, brick)
            result, tallies[0] = yield from denoise_brick(brick, found, piece.settings, (depths, inner))
            if result is not None:
                readers = list(map(brick.reader, result))
    else:
        planes = piece.planes
        steps = Steps(alone(box.shape), options, workspace, found.offset, found.scale)
        solutions = yield from denoise_planes(load_block(window, planes, found, steps), piece.settings, core=inner)
        pairs = zip(solutions, planes, strict=True)
        readers = [reader_of(solution, window, plane, steps.subdomain.block) for solution, plane in pairs]
        tallies = [solution.record.tally for solution in solutions]
    return {plane: _placed(read, box) for plane, read in zip(planes, readers, strict=True)}, tallies


def _original(window: Stack, plane: int) -> Reader:
    return lambda box: window.read(plane, box)


def _placed(read: Reader, frame: Box) -> Reader:
    return lambda box: read(box.relative_to(frame))
