"""The two steps of TV-Stokes in three dimensions."""

import time
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.kernels.volume.passes import add_div, normalise
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.subdomain import Reader
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.solvers.driver import InSteps, RunningStep
from tvstokes_mpi.solvers.volume import VolumeSolver
from tvstokes_mpi.solvers.volume_iterates import VolumeProblem
from tvstokes_mpi.workspace import Array, Planes, Workspace


@dataclass
class VolumeSteps:
    """Both steps for the volume `offset + scale * image`.

    Kernels take a volume as a plane with its slices one below another, which `slices` turns back.
    """

    shape: tuple[int, ...]
    weights: tuple[float, ...]
    options: Options
    workspace: Workspace
    offset: float = 0.0
    scale: float = 1.0
    origin: tuple[int, ...] = (0, 0, 0)  # in the whole volume

    def __post_init__(self) -> None:
        self._weights = np.array(self.weights, self.workspace.dtype)
        self.d0 = self.plane()
        self.image = self.slices(self.d0)

    def plane(self) -> Array:
        return self.workspace.plane((self.shape[0] * self.shape[1], self.shape[2]))

    def slices(self, plane: Array) -> Array:
        return plane.reshape(self.shape)

    def reader(self, one_slice: Array) -> Reader:
        """Return a reader that gives a slice in the units of `image` in those of the input."""
        return lambda box: np.multiply(one_slice[box.slices], self.scale, dtype=np.float64) + self.offset

    def smooth_normals(self, parameters: Parameters) -> InSteps[tuple[Planes, Progress]]:
        """Do step 1, and return the gradient field `n / delta`."""
        with self.workspace.scope() as kept:
            step = self._start("tangent", self.d0, parameters.delta, parameters, time.perf_counter())
            yield step
            kept += step.solver.u
        return step.solver.u, step.progress

    def reconstruct(self, normals: Planes, parameters: Parameters) -> InSteps[tuple[Array, Progress]]:
        """Do step 2, and return a new volume in the units of `image`."""
        started = time.perf_counter()
        length = parameters.data_range / self.scale / parameters.alpha
        # Below the type's range epsilon would be 0, and xi 0 / 0 on flat ground; above it, infinite.
        epsilon = min(max(parameters.epsilon / parameters.delta / parameters.delta, 1e-30), 1e30)
        with self.workspace.scope() as kept:
            f = self.plane()
            by_rows = self.workspace.threads.by_rows
            with self.workspace.scope():
                xi = self.workspace.planes(f.shape, 3)
                by_rows(normalise, f.shape, xi, normals, epsilon)
                by_rows(add_div, f.shape, f, self.d0, 1.0, xi, self.shape[1], self._weights, -length)
            step = self._start("image", f, 1 / parameters.alpha, parameters, started)
            yield step
            kept += step.solver.u
        result = self.slices(step.solver.u[0])
        self.workspace.threads.map(lambda each: np.multiply(each, length, out=each), result)
        return result, step.progress

    def _start(self, name: str, data: Array, weight: float, parameters: Parameters, started: float) -> RunningStep:
        scale = self.scale / parameters.data_range / weight
        problem = VolumeProblem(data, self.shape[1], self._weights, scale, is_field=name == "tangent")
        return RunningStep(name, VolumeSolver(problem, weight, self.workspace), self.options, started)
