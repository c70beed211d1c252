"""Both steps in one form: minimise `sum |Grad u| + |u - P F|^2 / 2` over the range of `P`.

Step 1 has `u = tau / delta` and `F = tau0 / delta`. Step 2 has `F = alpha f` and `P = I`, and its `u` is
alpha times the image. The dual problem minimises `|P (F - Div p)|^2` over fields `p` in the unit disc.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvstokes_mpi.kernels.gap import gap_sums
from tvstokes_mpi.kernels.stencils import subtract_div, tangent_field
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.poisson.distributed import DistributedPoisson
from tvstokes_mpi.poisson.projection import project
from tvstokes_mpi.workspace import Array, Planes


@dataclass(frozen=True)
class Measure:
    """How good an iterate is. The energies are the paper's, for intensities divided by the data range."""

    gap: float  # relative to the energy
    energy: float
    dual_energy: float


def measured(gap: float, variation: float, misfit: float, dual: float, weight: float, dtype: np.dtype[Any]) -> Measure:
    """From the sums of a gap kernel."""
    energy = variation + misfit / 2
    # Rounding keeps `p` in its disc and `u` within its constraint only to a few units in the last place.
    rounding = 4 * float(np.finfo(dtype).eps)
    return Measure(max(gap, 0) / energy + rounding if energy > 0 else 0.0, energy * weight, dual)


class Problem(ABC):
    """`F` is `scale` times a function of the plane `data`. `weight` is delta or 1 / alpha, for the energy's unit."""

    components: int
    poisson: DistributedPoisson | None = None

    def __init__(self, subdomain: Subdomain, data: Array, scale: float, weight: float, shift: float = 0.0) -> None:
        self.subdomain, self.data, self.scale = subdomain, data, scale
        self._weight, self._shift = weight, shift
        self._lost = 0.0  # |F - P F|^2

    @abstractmethod
    def write_data_term(self, u: Planes) -> None:
        """`u = F`."""

    @property
    def pressure(self) -> Array | None:
        """The plane whose gradient the last projection added."""
        return self.poisson.plane if self.poisson else None

    def project(self, u: Planes) -> None:
        """Collective: `u = P u`."""
        if self.poisson:
            project(u, self.poisson)

    def start(self, u: Planes, p: Planes) -> None:
        """Collective: `u = P F`, the primal of `p = 0`. To be called before `measure`."""
        self.write_data_term(u)
        if self.poisson:
            self.project(u)
            self._lost = self._sums(u, p, self.pressure)[2]

    def primal(self, u: Planes, p: Planes) -> None:
        """Collective: `u = P (F - Div p)`."""
        self.write_data_term(u)
        for c, component in enumerate(u):
            subtract_div(component, p[2 * c], p[2 * c + 1], True)
        self.project(u)

    def measure(self, u: Planes, p: Planes, lam: Array | None) -> Measure:
        """Collective: the gap between `u` and `(p, lam)`. It bounds `energy - minimum` where `u = P u`."""
        gap, variation, misfit, dual = self._sums(u, p, lam)
        return measured(gap, variation, max(misfit - self._lost, 0), dual, self._weight, self.data.dtype)

    def _sums(self, u: Planes, p: Planes, lam: Array | None) -> list[float]:
        rows, columns = self.subdomain.inner
        box = (rows.start, rows.stop, columns.start, columns.stop)
        return self.subdomain.ranks.sum(np.array(gap_sums(u, p, lam, self.data, self.scale, self._shift, box))).tolist()


class TangentFieldSmoothing(Problem):
    """Step 1, TFS, on the extended grid. `data` is the image with its last row and column repeated."""

    components = 2

    def __init__(
        self, subdomain: Subdomain, d0: Array, scale: float, delta: float, poisson: DistributedPoisson
    ) -> None:
        super().__init__(subdomain, d0, scale, delta)
        self.poisson = poisson

    def write_data_term(self, u: Planes) -> None:
        tangent_field(u[0], u[1], self.data, self.scale)


class ImageReconstruction(Problem):
    """Step 2, IRV1 or IRV2 according to `data`. `shift` is what removing the image's offset took from `F`."""

    components = 1

    def write_data_term(self, u: Planes) -> None:
        np.multiply(self.data, self.scale, out=u[0])
