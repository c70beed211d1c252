"""Several small planes from input to result. Their two steps are solved side by side, as a deck."""

import time
from dataclasses import dataclass

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.model.record import PlaneRecord, Tally
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.pipeline.pieces import Block, after_the_steps, finish, prepare, unsolved
from tvstokes_mpi.pipeline.plane_steps import PlaneSteps
from tvstokes_mpi.pipeline.settings import Settings
from tvstokes_mpi.pipeline.solution import Solution, Solved
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.solvers.deck import DeckSolver
from tvstokes_mpi.solvers.driver import iterate_deck


@dataclass(frozen=True)
class Posed:
    """A plane that is ready for the two steps."""

    steps: PlaneSteps
    noise: Noise
    parameters: Parameters


def denoise_deck(blocks: list[Block], settings: list[Settings], room: int) -> list[Solution]:
    """Return what `denoise_piece` gives for each of some planes that one rank has whole.

    All decks get `room` for as many planes, so that they fit the same memory.
    """
    prepared = list(map(prepare, blocks, settings))
    posed: dict[int, Posed] = {}
    for n, each in enumerate(settings):
        if parameters := each.parameters[0]:
            steps = blocks[n].steps
            assert isinstance(steps, PlaneSteps)
            posed[n] = Posed(steps, each.noises[0], parameters)

    solved = dict(zip(posed, solve_deck(list(posed.values()), room), strict=True))

    solutions = []
    for n, block in enumerate(blocks):
        if n not in solved:
            solved[n] = unsolved(block.steps, settings[n].noises[0])
        solutions += finish(block, prepared[n], [solved[n]])
    return solutions


def solve_deck(planes: list[Posed], room: int) -> list[Solved]:
    """Do the two steps and the refinement."""
    if not planes:
        return []
    first = planes[0].steps
    workspace = first.workspace

    started = time.perf_counter()
    images = workspace.deck(room, first.d0.shape)
    coefficients = []
    for n, plane in enumerate(planes):
        images[n] = plane.steps.extended_image()
        coefficients.append(plane.steps.tangent_coefficients(plane.parameters))
    smoothing = DeckSolver(images, coefficients, is_field=True, workspace=workspace)
    step_1 = _iterate(smoothing, first.options, started)
    tangents = list(zip(*smoothing.u, strict=True))

    started = time.perf_counter()
    data = workspace.deck(room, first.image.shape)
    coefficients = []
    for n, plane in enumerate(planes):
        plane.steps.write_data_of_step_2(data[n], tangents[n], plane.parameters)
        coefficients.append(plane.steps.image_coefficients(plane.parameters))
    reconstruction = DeckSolver(data, coefficients, is_field=False, workspace=workspace)
    step_2 = _iterate(reconstruction, first.options, started)

    solutions = []
    for n, plane in enumerate(planes):
        record = PlaneRecord(plane.noise, plane.parameters, Tally(step_1[n], step_2[n]))
        values = reconstruction.u[0][n]
        plane.steps.convert_result(values, plane.parameters)
        solutions.append(after_the_steps(plane.steps, record, values, tangents[n]))
    return solutions


def _iterate(solver: DeckSolver, options: Options, started: float) -> list[Progress]:
    """Solve one step. The planes share its time equally."""
    progresses = iterate_deck(solver, options)
    seconds = (time.perf_counter() - started) / len(progresses)
    for progress in progresses:
        progress.seconds = seconds
    return progresses
