"""The two steps of TV-Stokes in three dimensions."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.kernels.volume.passes import add_div, normalise
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.subdomain import Reader
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.solvers.driver import iterate
from tvstokes_mpi.solvers.volume import VolumeSolver
from tvstokes_mpi.solvers.volume_iterates import VolumeProblem
from tvstokes_mpi.workspace import Array, Planes, Workspace


@dataclass
class VolumeSteps:
    """Both steps for the volume `offset + scale * image`. `pause` is called between sweeps, with the step's name.

    Kernels take a volume as a plane with its slices one below another, which `slices` turns back.
    """

    shape: tuple[int, ...]
    weights: tuple[float, ...]
    options: Options
    workspace: Workspace
    offset: float = 0.0
    scale: float = 1.0
    origin: tuple[int, ...] = (0, 0, 0)  # in the whole volume
    pause: Callable[[str], None] = lambda step: None
    fixed: dict[str, int] | None = None  # for trials: the sweeps of each step, which is then not certified

    def __post_init__(self) -> None:
        self._weights = np.array(self.weights, self.workspace.dtype)
        self.d0 = self.plane()
        self.image = self.slices(self.d0)

    def plane(self) -> Array:
        return self.workspace.plane((self.shape[0] * self.shape[1], self.shape[2]))

    def slices(self, plane: Array) -> Array:
        return plane.reshape(self.shape)

    def reader(self, one_slice: Array) -> Reader:
        """A slice in the units of `image`, read in those of the input."""
        return lambda box: np.multiply(one_slice[box.slices], self.scale, dtype=np.float64) + self.offset

    def smooth_normals(self, parameters: Parameters) -> tuple[Planes, Progress]:
        """Step 1: the gradient field `n / delta`."""
        with self.workspace.scope() as kept:
            solver, progress = self._solve("tangent", self.d0, parameters.delta, parameters)
            kept += solver.u
        return solver.u, progress

    def reconstruct(self, normals: Planes, parameters: Parameters) -> tuple[Array, Progress]:
        """Step 2: a new volume, in the units of `image`."""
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
            solver, progress = self._solve("image", f, 1 / parameters.alpha, parameters)
            kept += solver.u
        self.workspace.threads.map(lambda each: np.multiply(each, length, out=each), self.slices(solver.u[0]))
        progress.seconds = time.perf_counter() - started
        return self.slices(solver.u[0]), progress

    def _solve(self, step: str, data: Array, weight: float, parameters: Parameters) -> tuple[VolumeSolver, Progress]:
        started = time.perf_counter()
        scale = self.scale / parameters.data_range / weight
        problem = VolumeProblem(data, self.shape[1], self._weights, scale, is_field=step == "tangent")
        solver = VolumeSolver(problem, weight, self.workspace)
        progress = Progress(seconds=time.perf_counter() - started)
        if self.fixed:
            for _ in range(self.fixed[step]):
                solver.advance(solver.stride)
        else:
            iterate(solver, progress, self.options, lambda: self.pause(step))
        return solver, progress
