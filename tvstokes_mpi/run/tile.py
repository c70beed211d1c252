"""One tile from input to result, on one rank."""

from collections.abc import Sequence
from dataclasses import dataclass

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.record import Tally
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.domain import Reader
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.pipeline.pieces import denoise_piece, steps_alone
from tvstokes_mpi.pipeline.settings import Settings
from tvstokes_mpi.run.intake import load_block, result_reader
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
    place = Place.of(piece.planes, frame)
    window = stack.window(place.box)
    steps = steps_alone(frame, weights, options, workspace, piece.found)
    block = load_block(window, place.planes, piece.found, steps)
    if not options.volume:
        core = core.relative_to(frame)
    solutions = yield from denoise_piece(block, piece.settings, core=core)

    readers = {}
    for n, plane in enumerate(place.planes):
        if options.volume:
            readers[plane] = result_reader(solutions[0], stack, plane, place.box, frame[0][n])
        else:
            readers[plane] = _placed(result_reader(solutions[n], window, plane, Box.of(window.shape)), place.box)
    return readers, [solution.record.tally for solution in solutions]


def _placed(read: Reader, frame: Box) -> Reader:
    return lambda box: read(box.relative_to(frame))
