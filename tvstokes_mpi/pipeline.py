"""One plane from input to result: the two steps in order."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from tvstokes_mpi.io.stack import Stack
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.parallel.subdomain import Reader
from tvstokes_mpi.report import Progress
from tvstokes_mpi.stages import intake
from tvstokes_mpi.stages.choice import choose_parameters
from tvstokes_mpi.stages.intake import Survey
from tvstokes_mpi.stages.restart import Restart
from tvstokes_mpi.stages.steps import Steps
from tvstokes_mpi.workspace import Planes


@dataclass
class Solution:
    """Readers of this rank's blocks, in the input's units, and the plane's part of the report."""

    image: Reader
    tau: list[Reader]
    record: dict[str, Any]


def denoise_plane(stack: Stack, plane: int, found: Survey, steps: Steps, restart: Restart) -> Solution:
    """Collective over the ranks of `steps`. The readers last as long as its workspace's scope."""
    subdomain = steps.subdomain
    intake.load(stack, plane, found, subdomain, steps.image)
    noise = intake.assess_noise(subdomain, steps.image, found.scale, steps.options.sigma)
    if found.missing:
        with steps.workspace.scope():
            intake.fill_holes(subdomain, steps.image, steps.workspace.plane(steps.image.shape))
    parameters = restart.parameters() or choose_parameters(steps, noise, stack.data_range)
    if parameters is None:
        return pass_through(stack, plane, steps)
    restart.begin(parameters, found.offset)

    tangents, first = restart.tangents(steps) or steps.smooth_tangents(parameters)
    restart.carry(steps, tangents, first)
    image, second = steps.reconstruct(tangents, parameters)

    if found.missing:
        intake.load(stack, plane, found, subdomain, steps.image)
        image = _with_holes(image, subdomain.reader(steps.image))
    tau = _tau(steps, tangents, parameters.delta * parameters.data_range)
    return Solution(image, tau, _record(steps, parameters, first, second))


def _record(steps: Steps, parameters: Parameters | None, first: Progress, second: Progress) -> dict[str, Any]:
    """A plane's part of the report. One that was left as it is has a sigma of 0, and no other parameter."""
    options = steps.options
    used = asdict(parameters) if parameters else dict.fromkeys(Parameters.__annotations__) | {"sigma": 0.0}
    used |= {"method": options.method, "tol": options.tolerance, "max_iter": options.cap, "stop": options.stop}
    used |= {"precision": options.precision, "tune": options.tune}
    if options.method == "schwarz":
        used |= {"inner_iter": options.inner_iter, "relaxation": options.relaxation}
    summaries = {"tangent": first.summary(), "image": second.summary()}
    return {"parameters": used, "seconds": first.seconds + second.seconds, "steps": summaries}


def pass_through(stack: Stack, plane: int, steps: Steps) -> Solution:
    """Collective: for alpha, and for a plane without noise, where the model's limit is `d0` with `tau = P tau0`."""
    tau, done = [], Progress(finished=True, converged=True)
    if steps.options.save:
        problem, field = steps.tangent_problem(1.0, 1.0), steps.workspace.planes(steps.d0.shape, 2)
        problem.write_data_term(field)
        problem.project(field)
        tau = _tau(steps, field, steps.scale)
    return Solution(lambda box: stack.read_again(plane, box), tau, _record(steps, None, done, done))


def _tau(steps: Steps, field: Planes, unit: float) -> list[Reader]:
    def scaled(read: Reader) -> Reader:
        return lambda box: np.multiply(read(box), unit, dtype=np.float64)

    return [scaled(steps.extended.reader(component)) for component in field]


def _with_holes(image: Reader, original: Reader) -> Reader:
    return lambda box: np.where(np.isnan(original(box)), np.nan, image(box))
