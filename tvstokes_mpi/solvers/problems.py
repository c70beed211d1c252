"""Both steps in one form: minimise `sum |Grad u| + |u - P F|^2 / 2` over the range of `P`.

Step 1 has `u = tau / delta` and `F = tau0 / delta`. The variant `gradient` has `n` and `grad d0` in their places.
Step 2 has `F = alpha f` and `P = I`, and its `u` is
alpha times the image. The dual problem minimises `|P (F - Div p)|^2` over fields `p` in the unit disc.
"""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tvstokes_mpi.kernels.gap import gap_sums
from tvstokes_mpi.kernels.gradients import div_of_change, gradient_component, gradient_gap_sums, sweep_gradients
from tvstokes_mpi.kernels.stencils import add_grad, subtract_div, tangent_field
from tvstokes_mpi.kernels.sweeps import TILE, sweep
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.poisson.base import border_of
from tvstokes_mpi.poisson.projection import poisson_for, project
from tvstokes_mpi.solvers.schedule import SHORT, SHORT_FOR_GRADIENTS
from tvstokes_mpi.solvers.transfers import bin_plane
from tvstokes_mpi.workspace import Array, Planes, Workspace, left_margin

_SAMPLED_PIXELS = 1 << 16  # at least, from which a gap is estimated


@dataclass(frozen=True)
class Measure:
    """How good an iterate is. The energies are the paper's, for intensities divided by the data range."""

    gap: float  # relative to the energy
    energy: float
    dual_energy: float


def measured(gap: float, variation: float, misfit: float, dual: float, weight: float, dtype: np.dtype[Any]) -> Measure:
    """A `Measure` from the sums of a gap kernel."""
    energy = variation + misfit / 2
    # Rounding keeps `p` in its disc and `u` within its constraint only to a few units in the last place.
    rounding = 4 * float(np.finfo(dtype).eps)
    return Measure(max(gap, 0) / energy + rounding if energy > 0 else 0.0, energy * weight, dual)


class Problem(ABC):
    """One of the two steps, on a rank's subdomain.

    `F` is `scale` times a function of the plane `data`. `weight` is delta or 1 / alpha, for the energy's unit.
    """

    components: int
    is_constrained = True
    step_rule = SHORT  # unless it starts from coarser grids
    energy_of_short_solves: float  # see `coarse.will_be_long`
    _coarse_gain = 1  # on a grid of half the size `F` must double, as differences of the data do by themselves

    def __init__(
        self, subdomain: Subdomain, data: Array, scale: float, weight: float, workspace: Workspace, shift: float = 0.0
    ) -> None:
        self.subdomain, self.data, self.scale, self._workspace = subdomain, data, scale, workspace
        self.threads = workspace.threads
        self._weight, self._shift = weight, shift
        self._lost = 0.0  # |F - P F|^2
        self.pressure: Array | None = None  # the plane whose gradient the last projection added

    @abstractmethod
    def write_data_term(self, u: Planes) -> None:
        """`u = F`."""

    def project(self, u: Planes) -> None:  # noqa: B027
        """Collective: `u = P u`."""

    def start(self) -> Planes:
        """Collective: new planes of `P F`, the primal of `p = 0`. To be called before `measure`."""
        u = self._workspace.planes(self.data.shape, self.components)
        self.write_data_term(u)
        return u

    def primal(self, u: Planes, p: Planes) -> None:
        """Collective: `u = P (F - Div p)`."""
        self.write_data_term(u)
        for c, component in enumerate(u):
            self.by_rows(subtract_div, component, p[2 * c], p[2 * c + 1], True)
        self.project(u)

    def sweep(self, state: Planes, data: Array, bar: Planes, steps: Array, fronts: tuple[int, int]) -> None:
        """Iterate on some rows of the data, and of the `state`: `u`, `p`, and any pressure."""
        n, lam = self.components, None if self.pressure is None else state[-1]
        sweep(state[:n], state[n : 3 * n], lam, data, bar, self.scale, steps, TILE, fronts)

    def coarsened(self, workspace: Workspace) -> Self:
        """Collective: the same on the image binned 2 x 2. It can only be swept, as it has no projection."""
        coarse = copy.copy(self)
        coarse.subdomain = self.subdomain.coarsened()
        coarse.data = workspace.plane(coarse.subdomain.frame.shape)
        bin_plane(coarse.data, coarse.subdomain, self.data, self.subdomain, self.threads, self._coarse_gain)
        left_margin(coarse.data)[:] = coarse.data[:, 0]  # as `tangent_field` leaves it
        return coarse

    def energy_per_pixel(self, u: Planes, p: Planes, lam: Array | None) -> float:
        """Collective: roughly, in the units of `F`."""
        return self.measure(u, p, lam, is_rough=True).energy / self._weight / math.prod(self.subdomain.shape)

    def measure(self, u: Planes, p: Planes, lam: Array | None, is_rough: bool = False) -> Measure:
        """Collective: the gap between `u` and `(p, lam)`. It bounds `energy - minimum` where `u = P u`.

        A rough one is from a sample of the rows, and bounds nothing.
        """
        subdomain, threads = self.subdomain, self.threads
        (height, _), (rows, columns) = subdomain.shape, subdomain.inner
        stride = min(math.prod(subdomain.shape) // _SAMPLED_PIXELS, height // 64, 7) | 1 if is_rough else 1

        def sums(band: tuple[int, int]) -> tuple[float, ...]:
            first = band[0] + (stride // 2 - subdomain.frame.rows.start - band[0]) % stride
            return self._sums(u, p, lam, (first, band[1], columns.start, columns.stop), stride)

        parts = threads.map(sums, threads.bands(rows.start, rows.stop, self.data.shape[1] // stride))
        total = subdomain.ranks.sum(np.add.reduce(parts) * (height / len(range(stride // 2, height, stride))))
        gap, variation, misfit, dual = total.tolist()
        return measured(gap, variation, max(misfit - self._lost, 0), dual, self._weight, self.data.dtype)

    def by_rows(self, kernel: Any, *arguments: Any) -> None:
        self.threads.by_rows(kernel, self.data.shape, *arguments)

    def _sums(self, u: Planes, p: Planes, lam: Array | None, box: tuple[int, ...], stride: int) -> tuple[float, ...]:
        return gap_sums(u, p, lam, self.data, self.scale, self._shift, box, stride)


class TangentFieldSmoothing(Problem):
    """Step 1, TFS, on the extended grid. `data` is the image with its last row and column repeated."""

    components = 2
    energy_of_short_solves = 4.2

    def __init__(
        self, subdomain: Subdomain, d0: Array, scale: float, delta: float, workspace: Workspace, backend: str
    ) -> None:
        super().__init__(subdomain, d0, scale, delta, workspace)
        self._poisson = poisson_for(subdomain, backend, workspace)
        self.pressure = self._poisson.plane

    def write_data_term(self, u: Planes) -> None:
        self.by_rows(tangent_field, *u, self.data, self.scale)

    def project(self, u: Planes) -> None:
        project(u, self._poisson, self.threads)

    def start(self) -> Planes:
        """The divergence of `F` is zero but for what crosses the border."""
        u, inner, (column, row) = super().start(), self.subdomain.inner, self.subdomain.along
        crossing = *border_of(u[0][inner])[:2], *border_of(u[1][inner])[2:]
        signs = [sign for ranks in (row, column) for sign in (-(ranks.rank == 0), int(ranks.rank == ranks.size - 1))]
        sources = [line * sign for line, sign in zip(crossing, signs, strict=True)]
        self._poisson.solve_for_border(np.array(sources[:2]), np.array(sources[2:]))
        self.by_rows(add_grad, *u, self.pressure, 1.0)
        lines = np.concatenate(sources, dtype=np.float64), np.concatenate(border_of(self._poisson.block))
        self._lost = -float(self.subdomain.ranks.sum(np.array([lines[0] @ lines[1]]))[0])  # |grad lam|^2, by parts
        return u


class GradientFieldSmoothing(Problem):
    """Step 1 of the variant `gradient`, on the image's grid. The projection works in `u[0]`, and so takes no plane."""

    components = 2
    step_rule = SHORT_FOR_GRADIENTS
    energy_of_short_solves = 2.6

    def __init__(
        self, subdomain: Subdomain, d0: Array, scale: float, delta: float, workspace: Workspace, backend: str
    ) -> None:
        super().__init__(subdomain, d0, scale, delta, workspace)
        self._poisson = poisson_for(subdomain, backend, workspace)

    def start(self) -> Planes:
        u = self._poisson.plane, self._workspace.plane(self.data.shape)
        self.write_data_term(u)
        return u

    def write_data_term(self, u: Planes) -> None:
        self.by_rows(lambda rows: u[0][slice(*rows)].fill(0))
        self._differentiate(u)

    def project(self, u: Planes) -> None:
        """What is projected is `u - F`, which is no larger than the noise, so that edges cost no digits."""
        self.by_rows(div_of_change, *u, self.data, self.scale)
        self._poisson.solve()
        self._differentiate(u)

    def _differentiate(self, u: Planes) -> None:
        """`u = F + grad u[0]`."""
        for c in (1, 0):
            self.by_rows(gradient_component, u[c], u[0], self.data, self.scale, c)

    def sweep(self, state: Planes, data: Array, bar: Planes, steps: Array, fronts: tuple[int, int]) -> None:
        sweep_gradients(state[:2], state[2:], data, bar, self.scale, steps, TILE, fronts)

    def _sums(self, u: Planes, p: Planes, lam: Array | None, box: tuple[int, ...], stride: int) -> tuple[float, ...]:
        return gradient_gap_sums(u, p, self.data, self.scale, box, stride)


class ImageReconstruction(Problem):
    """Step 2, IRV1 or IRV2 according to `data`. `shift` is what removing the image's offset took from `F`."""

    components = 1
    is_constrained = False
    energy_of_short_solves = 1.9
    _coarse_gain = 2

    def write_data_term(self, u: Planes) -> None:
        self.by_rows(lambda rows: np.multiply(self.data[slice(*rows)], self.scale, out=u[0][slice(*rows)]))
