"""The two steps of TV-Stokes in three dimensions."""

import time
from dataclasses import dataclass, replace

import numpy as np

from tvstokes_mpi.kernels.volume.passes import add_div, normalise
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.domain import Domain
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.solvers.driver import InSteps, RunningStep
from tvstokes_mpi.solvers.volume import VolumeSolver
from tvstokes_mpi.solvers.volume_iterates import VolumeProblem
from tvstokes_mpi.workspace import Array, Planes, Workspace


@dataclass
class VolumeSteps(Steps):
    """Both steps for a volume, or for a tile of one, on one rank. The field is the gradient `n / delta`.

    Kernels take a volume as a plane with its slices one below another. `d0` is the image in that form.
    """

    domain: Domain
    weights: tuple[float, ...]
    options: Options
    workspace: Workspace
    offset: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        self.field = self.domain
        self.shape = self.domain.shape
        self._weights = np.array(self.weights, self.workspace.dtype)
        self.d0 = self.plane()
        self.image = self.d0.reshape(self.shape)

    def plane(self) -> Array:
        """Return zeros in the form that kernels take."""
        return self.workspace.plane((self.shape[0] * self.shape[1], self.shape[2]))

    def another(self, options: Options, workspace: Workspace) -> "VolumeSteps":
        return replace(self, options=options, workspace=workspace, offset=0.0)

    def new_array(self) -> Array:
        return self.plane().reshape(self.shape)

    def smooth_field(self, parameters: Parameters) -> InSteps[tuple[Planes, Progress]]:
        with self.workspace.scope() as kept:
            step = self._start("tangent", self.d0, parameters.delta, parameters, time.perf_counter())
            yield step
            kept += step.solver.u
        return step.solver.u, step.progress

    def reconstruct(self, field: Planes, parameters: Parameters) -> InSteps[tuple[Array, Progress]]:
        started = time.perf_counter()
        length = parameters.data_range / self.scale / parameters.alpha
        # Below the type's range epsilon would be 0, and xi 0 / 0 on flat ground; above it, infinite.
        epsilon = min(max(parameters.epsilon / parameters.delta / parameters.delta, 1e-30), 1e30)
        with self.workspace.scope() as kept:
            f = self.plane()
            by_rows = self.workspace.threads.by_rows
            with self.workspace.scope():
                xi = self.workspace.planes(f.shape, 3)
                by_rows(normalise, f.shape, xi, field, epsilon)
                by_rows(add_div, f.shape, f, self.d0, 1.0, xi, self.shape[1], self._weights, -length)
            step = self._start("image", f, 1 / parameters.alpha, parameters, started)
            yield step
            kept += step.solver.u
        result = step.solver.u[0].reshape(self.shape)
        self.workspace.threads.map(lambda each: np.multiply(each, length, out=each), result)
        return result, step.progress

    def _start(self, name: str, data: Array, weight: float, parameters: Parameters, started: float) -> RunningStep:
        scale = self.scale / parameters.data_range / weight
        problem = VolumeProblem(data, self.shape[1], self._weights, scale, is_field=name == "tangent")
        return RunningStep(name, VolumeSolver(problem, weight, self.workspace), self.options, started)
