"""Several small planes from input to result. Their two steps are solved side by side, as a deck."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from tvstokes_mpi.estimate.choice import choose_parameters
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.model.record import PlaneRecord, Tally
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.pipeline.hooks import Hooks
from tvstokes_mpi.pipeline.intake import Survey
from tvstokes_mpi.pipeline.planes import Prepared, finish, prepare, solution_of, unsolved
from tvstokes_mpi.pipeline.solution import Solution
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.solvers.deck import DeckSolver
from tvstokes_mpi.solvers.driver import iterate_deck


@dataclass(frozen=True)
class SmallPlane:
    """What `denoise_piece` takes, for a plane that one rank has whole."""

    stack: Stack
    number: int
    found: Survey
    steps: Steps
    shared: Sequence[Noise]


@dataclass(frozen=True)
class Posed:
    """A plane that is ready for the two steps."""

    steps: Steps
    noise: Noise
    parameters: Parameters


def denoise_deck(planes: list[SmallPlane], room: int) -> list[Solution]:
    """What `denoise_piece` gives for each. All decks get `room` for as many planes, so that they fit one memory."""
    prepared: list[Prepared] = []
    posed: dict[int, Posed] = {}
    for n, plane in enumerate(planes):
        prepared.append(prepare(plane.stack, [plane.number], plane.found, plane.steps, Hooks(), plane.shared))
        (noise,) = prepared[n].noises
        parameters = choose_parameters(plane.steps, noise, plane.stack.data_range)
        if parameters:
            posed[n] = Posed(plane.steps, noise, parameters)

    solved = dict(zip(posed, solve_deck(list(posed.values()), room), strict=True))

    solutions = []
    for n, plane in enumerate(planes):
        solution = solved[n] if n in solved else unsolved(plane.steps, prepared[n].noises[0])
        finish(plane.stack, [plane.number], plane.steps, prepared[n], [solution])
        solutions.append(solution)
    return solutions


def solve_deck(planes: list[Posed], room: int) -> list[Solution]:
    """The two steps, and the refinement."""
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
        image = plane.steps.result_reader(reconstruction.u[0][n], plane.parameters)
        solutions.append(solution_of(plane.steps, record, image, tangents[n]))
    return solutions


def _iterate(solver: DeckSolver, options: Options, started: float) -> list[Progress]:
    """The planes share the time equally."""
    progresses = iterate_deck(solver, options)
    seconds = (time.perf_counter() - started) / len(progresses)
    for progress in progresses:
        progress.seconds = seconds
    return progresses
