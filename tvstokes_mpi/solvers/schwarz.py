"""The paper's Algorithms 2 to 5: additive overlapping Schwarz on the dual problem, one subdomain per rank."""

import numpy as np

from tvstokes_mpi.kernels.stencils import chambolle_update, subtract_div
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.domain import Part
from tvstokes_mpi.poisson.local import LocalPoisson
from tvstokes_mpi.poisson.projection import project
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.solvers.problems import Problem
from tvstokes_mpi.workspace import Array, Planes, Workspace, row_vector


def partition_of_unity(frame: range, block: range, size: int, overlap: int) -> Array:
    """Return one axis's factor of theta over a frame: linear ramps across the `overlap` pixels shared at each cut."""
    pixels = np.arange(frame.start, frame.stop)

    def rise(cut: int) -> Array:
        return np.clip((pixels - (cut - overlap // 2) + 1) / (overlap + 1), 0, 1)

    theta = rise(block.start) if block.start > 0 else np.ones(len(frame))
    return theta - rise(block.stop) if block.stop < size else theta


class Schwarz(Solver):
    """Each rank improves its share `q` of the dual, bounded by its `theta`, while the other shares stand still.

    The frame reaches two pixels past the support of theta, so it holds the paper's extended subdomain
    and all that the local operators touch. `options` must have its overlap and relaxation chosen.
    """

    def __init__(self, problem: Problem, options: Options, workspace: Workspace) -> None:
        super().__init__(problem, options, workspace)
        assert options.overlap is not None and options.relaxation is not None
        subdomain, shape = self.subdomain, problem.data.shape
        self._inner_iterations, self._relaxation = options.inner_iter, options.relaxation
        axes = zip(subdomain.frame, subdomain.block, subdomain.shape, options.overlap, strict=True)
        self._theta = [row_vector(partition_of_unity(*axis), workspace.dtype) for axis in axes]
        self._local = LocalPoisson(subdomain.frame, subdomain.shape, workspace) if problem.is_constrained else None
        self._q, self._shares = (workspace.planes(shape, len(self.p)) for _ in range(2))
        self._omega = workspace.planes(shape, len(self.u))

    def advance(self, count: int) -> None:
        """Algorithm 2."""
        for _ in range(count):
            self._form_omega()
            self._inner_loop()
            for share, q in zip(self._shares, self._q, strict=True):
                np.multiply(q, self._relaxation, out=share)
            self.subdomain.fold(self._shares)
            for p, share in zip(self.p, self._shares, strict=True):
                p *= 1 - self._relaxation
                p += share
            self._follow_dual()

    def start_from_dual(self) -> None:
        super().start_from_dual()
        self._write_own_share(self._q)

    def _write_own_share(self, out: Planes) -> None:
        """`out = theta p`."""
        for share, p in zip(out, self.p, strict=True):
            np.multiply(p, self._theta[1], out=share)
            share *= self._theta[0].T

    def _form_omega(self) -> None:
        """`omega = P F - P Div (p - theta p)`: the global `u`, with this rank's own share taken back out."""
        self._write_own_share(self._shares)
        self._local_effect(self._omega, self._shares)
        for omega, u in zip(self._omega, self.u, strict=True):
            np.subtract(u, omega, out=omega)

    def _inner_loop(self) -> None:
        """Algorithm 5, the local form of Algorithm 4; in step 2, Algorithm 3. It sends no message."""
        for _ in range(self._inner_iterations):
            self._local_effect(self.u, self._q)
            for c, (u, omega) in enumerate(zip(self.u, self._omega, strict=True)):
                u += omega
                chambolle_update(self._q[2 * c], self._q[2 * c + 1], u, *self._theta)

    def _local_effect(self, out: Planes, v: Planes) -> None:
        """`out = -R P E Div v`."""
        for c, component in enumerate(out):
            self.problem.by_rows(subtract_div, component, v[2 * c], v[2 * c + 1], False)
        if self._local:
            project(out, self._local)

    def state(self) -> dict[str, Part]:
        return super().state() | {f"q{n}": self.subdomain.private_part(q) for n, q in enumerate(self._q)}
