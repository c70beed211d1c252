"""The two steps of TV-Stokes on one rank's subdomain of a normalised image."""

import time
from dataclasses import dataclass, replace

import numpy as np

from tvstokes_mpi.kernels.stencils import add_div_xi
from tvstokes_mpi.model import operators
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.options.options import GRADIENT, Options
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.solvers.chambolle import Chambolle
from tvstokes_mpi.solvers.deck import Coefficients
from tvstokes_mpi.solvers.driver import InSteps, RunningStep
from tvstokes_mpi.solvers.primal_dual import PrimalDual
from tvstokes_mpi.solvers.problems import GradientFieldSmoothing, ImageReconstruction, Problem, TangentFieldSmoothing
from tvstokes_mpi.solvers.schwarz import Schwarz
from tvstokes_mpi.workspace import Array, Planes, Workspace

SOLVERS: dict[str, type[Solver]] = {"primal-dual": PrimalDual, "chambolle": Chambolle, "schwarz": Schwarz}


@dataclass
class PlaneSteps(Steps):
    """Both steps for a plane.

    `d0` is a plane over the extended frame, of which `image` is the part on the image's grid. The field is
    `tau / delta`, on the extended grid. The variant `gradient` has `n / delta`, on the image's.
    """

    domain: Subdomain
    options: Options
    workspace: Workspace
    offset: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        self.extended = self.domain.extended
        self.field: Subdomain = self.domain if self.options.variant == GRADIENT else self.extended
        self.d0 = self.workspace.plane(self.extended.frame.shape)
        height, width = self.domain.frame.shape
        self.image = self.d0[:height, :width]

    def another(self, options: Options, workspace: Workspace) -> "PlaneSteps":
        return replace(self, options=options, workspace=workspace, offset=0.0)

    def new_array(self) -> Array:
        return self.workspace.plane(self.image.shape)

    def tangent_problem(self, scale: float, delta: float) -> Problem:
        """Return the problem of step 1 for `F = scale * tau0(d0)`, or `scale * grad d0`."""
        given = scale, delta, self.workspace, self.options.projection
        if self.options.variant == GRADIENT:
            return GradientFieldSmoothing(self.field, self.image, *given)
        return TangentFieldSmoothing(self.field, self.extended_image(), *given)

    def extended_image(self) -> Array:
        """Return `d0`, with the image's last row and column repeated."""
        height, width = self.image.shape
        self.d0[height:, :width] = self.image[-1]
        self.d0[:, width:] = self.d0[:, width - 1 : width]
        return self.d0

    def tangent_coefficients(self, parameters: Parameters) -> Coefficients:
        """Return the scale and the weight of step 1."""
        return Coefficients(self._unit(parameters) / parameters.delta, parameters.delta)

    def image_coefficients(self, parameters: Parameters) -> Coefficients:
        """Return the scale, the weight and the shift of step 2."""
        alpha = parameters.alpha
        return Coefficients(alpha * self._unit(parameters), 1 / alpha, alpha * self.offset / parameters.data_range)

    def start_smoothing(self, parameters: Parameters) -> tuple[RunningStep, Planes]:
        """Set up step 1, and return it with the planes in which it leaves `tau / delta`."""
        started = time.perf_counter()
        numbers = self.tangent_coefficients(parameters)
        problem = self.tangent_problem(numbers.scale, numbers.weight)
        solver = SOLVERS[self.options.method](problem, self.options, self.workspace)
        return RunningStep("tangent", solver, self.options, started), solver.u

    def start_reconstruction(self, tangents: Planes, parameters: Parameters) -> tuple[RunningStep, Array | None]:
        """Set up step 2. Return it, and for irv2 the `g` that is to be added to its result."""
        started = time.perf_counter()
        g = None
        if parameters.variant == "irv2":
            g = self._g(tangents[1], parameters.delta / self._unit(parameters))
        f = self.workspace.plane(self.image.shape)
        if g is None:
            self.write_data_of_step_2(f, tangents, parameters)
        else:
            inner = self.domain.inner
            np.subtract(self.image[inner], g[inner], out=f[inner])
        self.domain.exchange([f])
        numbers = self.image_coefficients(parameters)
        problem = ImageReconstruction(self.domain, f, numbers.scale, numbers.weight, self.workspace, numbers.shift)
        solver = SOLVERS[self.options.method](problem, self.options, self.workspace)
        return RunningStep("image", solver, self.options, started), g

    def smooth_field(self, parameters: Parameters) -> InSteps[tuple[Planes, Progress]]:
        with self.workspace.scope() as kept:
            step, tangents = self.start_smoothing(parameters)
            yield step
            self.field.exchange(tangents)
            kept += tangents
        return tangents, step.progress

    def reconstruct(self, field: Planes, parameters: Parameters) -> InSteps[tuple[Array, Progress]]:
        with self.workspace.scope() as kept:
            step, g = self.start_reconstruction(field, parameters)
            yield step
            result = step.solver.u[0]
            self.convert_result(result, parameters, g)
            kept.append(result)
        return result, step.progress

    def convert_result(self, u: Array, parameters: Parameters, g: Array | None = None) -> None:
        """Turn the `u` of step 2 into the image that it stands for, in the units of `d0`."""
        factor = 1 / (parameters.alpha * self._unit(parameters))

        def convert(rows: tuple[int, int]) -> None:
            u[slice(*rows)] *= factor

        self.workspace.threads.by_rows(convert, u.shape)
        if g is not None:
            u += g

    def unsmoothed_field(self) -> Planes:
        """Return `P tau0` in the units of `d0`, which is the limit of step 1 without noise."""
        with self.workspace.scope() as kept:
            field = self.tangent_problem(1.0, 1.0).start()
            kept += field
        return field

    def _unit(self, parameters: Parameters) -> float:
        """Return one unit of `d0`, in the intensities that the parameters are for."""
        return self.scale / parameters.data_range

    def write_data_of_step_2(self, f: Array, tangents: Planes, parameters: Parameters) -> None:
        """Fill `f` with the image and the divergence of the unit normals.

        The paper's normals are backward differences, a pixel away from the forward differences of the image that
        they are paired with. `irv1-aligned` takes them from where the image's differences are.
        """
        factor = 1 / (parameters.alpha * self._unit(parameters))
        if parameters.variant == GRADIENT:
            normals, factors = (tangents[0], tangents[1]), (-factor, -factor)
        elif parameters.variant == "irv1-aligned":
            normals, factors = (tangents[1][:, 1:], tangents[0][1:]), (-factor, factor)
        else:
            normals, factors = (tangents[1], tangents[0]), (-factor, factor)
        # Below the type's range epsilon would be 0, and xi 0 / 0 on flat ground; above it, infinite.
        epsilon = min(max(parameters.epsilon / parameters.delta / parameters.delta, 1e-30), 1e30)
        self.workspace.threads.by_rows(add_div_xi, f.shape, f, self.image, *normals, epsilon, factors)

    def _g(self, tangent_y: Array, delta: float) -> Array:
        """Return a plane of `g`, in the units of `d0`. The running sums start from those of the ranks to the left."""
        block = self.domain.block
        read = self.extended.reader(tangent_y)
        plane = self.workspace.plane(self.image.shape)
        g = self.domain.reader(plane)
        before = self.domain.along[1].sum_before(read(block).sum(axis=1, dtype=np.float64))
        for tile in block.tiles():
            rows = tile.within(block)[0]
            sums = operators.g(read(tile), before[rows])
            g(tile)[:] = sums * delta
            before[rows] = sums[:, -1]
        return plane
