"""One tile from input to result, on one rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.record import record
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import Reader, alone
from tvstokes_mpi.plane.intake import Survey
from tvstokes_mpi.plane.pipeline import denoise_piece
from tvstokes_mpi.plane.steps import Steps
from tvstokes_mpi.report import Progress
from tvstokes_mpi.tiles.settings import GivenSettings, Settings
from tvstokes_mpi.volume.pipeline import denoise_brick
from tvstokes_mpi.volume.steps import VolumeSteps
from tvstokes_mpi.workspace import Workspace


@dataclass(frozen=True)
class TiledPiece:
    """What is cut into tiles: a plane, three colours or a volume, with the `planes` of the stack that make it up."""

    planes: Sequence[int]
    found: Survey
    settings: Settings


def denoise_tile(
    stack: Stack, body: TiledPiece, core: list[range], frame: list[range], options: Options, weights: tuple[float, ...],
    workspace: Workspace, pause: Callable[[str], None],
) -> tuple[dict[int, Reader], list[dict[str, Any]]]:  # fmt: skip
    """For each plane that the frame has a reader of its result, and a record for each component.

    The readers take boxes of the whole image, and last as long as the workspace's scope.
    """
    box, found, options = Box(*frame[-2:]), body.found, replace(options, tune=False)
    window, inner, known = stack.window(box), Box(*core[-2:]).relative_to(box), GivenSettings(body.settings)
    if not options.volume:
        options = replace(options, projection="block-dct")
        steps = Steps(
            alone(box.shape),
            options,
            workspace,
            found.offset,
            found.scale,
            lambda step, _: (Progress(), lambda: pause(step)),
            False,
        )
        solutions = denoise_piece(window, body.planes, found, steps, known, inner)
        planes, readers, records = body.planes, [each.image for each in solutions], [each.record for each in solutions]
    else:
        planes, result = body.planes[frame[0].start : frame[0].stop], None
        about = record(options, body.settings.noises[0], None)
        if not stack.is_alpha(planes[0]):
            origin, depths = (
                tuple(span.start for span in frame),
                range(core[0].start - frame[0].start, core[0].stop - frame[0].start),
            )
            brick = VolumeSteps(
                tuple(map(len, frame)), weights, options, workspace, found.offset, found.scale, origin, pause
            )
            result, about = denoise_brick(window, planes, found, brick, known, (depths, inner))
        readers, records = (
            [_original(window, n) for n in planes] if result is None else list(map(brick.reader, result)),
            [about],
        )
    return {plane: _placed(read, box) for plane, read in zip(planes, readers, strict=True)}, records


def _original(window: Stack, plane: int) -> Reader:
    return lambda box: window.read(plane, box)


def _placed(read: Reader, frame: Box) -> Reader:
    return lambda box: read(box.relative_to(frame))
