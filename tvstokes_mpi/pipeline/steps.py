"""The two steps of TV-Stokes on one rank's subdomain of a normalised image."""

import time
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.kernels.stencils import add_div_xi
from tvstokes_mpi.model import operators
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.options.options import GRADIENT, Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import Reader, Subdomain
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
class Steps:
    """Both steps for the image `offset + scale * d0`. Its methods are collective.

    `d0` is a plane over the extended frame, of which `image` is the part on the image's grid. Tangent fields
    are handed over as `tau / delta`, which has no unit, on the grid `field`. The variant `gradient` has `n / delta`.
    """

    subdomain: Subdomain
    options: Options
    workspace: Workspace
    offset: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        self.extended = self.subdomain.extended()
        self.field = self.subdomain if self.options.variant == GRADIENT else self.extended
        self.d0 = self.workspace.plane(self.extended.frame.shape)
        height, width = self.subdomain.frame.shape
        self.image = self.d0[:height, :width]

    def reader(self, plane: Array) -> Reader:
        """Return a reader that gives a plane in the units of `d0` in those of the input."""
        read = self.subdomain.reader(plane)
        return lambda box: np.multiply(read(box), self.scale, dtype=np.float64) + self.offset

    def store(self, read: Reader, plane: Array | None = None) -> Array:
        """Convert this rank's block back into the units of `d0`: into `plane`, or into a new one."""
        plane = self.workspace.plane(self.image.shape) if plane is None else plane
        write = self.subdomain.reader(plane)
        self.workspace.threads.map(
            lambda tile: np.multiply(read(tile) - self.offset, 1 / self.scale, out=write(tile), casting="same_kind"),
            list(self.subdomain.block.tiles()),
        )
        return plane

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

    def start_reconstruction(self, tangents: Planes, parameters: Parameters) -> tuple[RunningStep, Reader, Planes]:
        """Set up step 2, and return it with a reader of its result and the planes which that needs.

        The reader gives this rank's block of the image, in the input's units.
        """
        started = time.perf_counter()
        g = None
        needed: Planes = ()
        if parameters.variant == "irv2":
            needed = (self._g(tangents[1], parameters.delta / self._unit(parameters)),)
            g = self.subdomain.reader(needed[0])
        f = self.workspace.plane(self.image.shape)
        if g is None:
            self.write_data_of_step_2(f, tangents, parameters)
        else:
            np.subtract(self.image[self.subdomain.inner], g(self.subdomain.block), out=f[self.subdomain.inner])
        self.subdomain.exchange([f])
        numbers = self.image_coefficients(parameters)
        problem = ImageReconstruction(self.subdomain, f, numbers.scale, numbers.weight, self.workspace, numbers.shift)
        solver = SOLVERS[self.options.method](problem, self.options, self.workspace)
        step = RunningStep("image", solver, self.options, started)
        return step, self.result_reader(solver.u[0], parameters, g), solver.u + needed

    def smooth_tangents(self, parameters: Parameters) -> InSteps[tuple[Planes, Progress]]:
        """Do step 1, and return `tau / delta`. The solver's other planes go back to the workspace."""
        with self.workspace.scope() as kept:
            step, tangents = self.start_smoothing(parameters)
            yield step
            self.field.exchange(tangents)
            kept += tangents
        return tangents, step.progress

    def reconstruct(self, tangents: Planes, parameters: Parameters) -> InSteps[tuple[Reader, Progress]]:
        """Do step 2, and return the reader of its result. The solver's other planes go back to the workspace."""
        with self.workspace.scope() as kept:
            step, read, needed = self.start_reconstruction(tangents, parameters)
            yield step
            kept += needed
        return read, step.progress

    def result_reader(self, u: Array, parameters: Parameters, g: Reader | None = None) -> Reader:
        """Return a reader of the image that belongs to the `u` of step 2."""
        read = self.subdomain.reader(u)

        def denoised(box: Box) -> Array:
            values = np.multiply(read(box), parameters.data_range / parameters.alpha, dtype=np.float64)
            if g is not None:
                values += np.multiply(g(box), self.scale, dtype=np.float64)
            values += self.offset
            return values

        return denoised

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
        block = self.subdomain.block
        read = self.extended.reader(tangent_y)
        plane = self.workspace.plane(self.image.shape)
        g = self.subdomain.reader(plane)
        before = self.subdomain.along[1].sum_before(read(block).sum(axis=1, dtype=np.float64))
        for tile in block.tiles():
            rows = tile.within(block)[0]
            sums = operators.g(read(tile), before[rows])
            g(tile)[:] = sums * delta
            before[rows] = sums[:, -1]
        return plane
