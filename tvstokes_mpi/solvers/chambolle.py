"""The paper's Algorithm 1, and its twin for step 2."""

import numpy as np

from tvstokes_mpi.kernels.stencils import chambolle_update
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.solvers.problems import Problem
from tvstokes_mpi.workspace import Workspace, row_vector


class Chambolle(Solver):
    """Chambolle's semi-implicit iteration. In step 1 every iteration applies the global projection.

    The paper's `psi = Grad (P Div p - P tau0 / delta)` is `-Grad u`.
    """

    def __init__(self, problem: Problem, options: Options, workspace: Workspace) -> None:
        super().__init__(problem, options, workspace)
        self._ones = [row_vector(np.ones(size), workspace.dtype) for size in problem.data.shape]

    def advance(self, count: int) -> None:
        for _ in range(count):
            for c, component in enumerate(self.u):
                chambolle_update(self.p[2 * c], self.p[2 * c + 1], component, *self._ones)
            self._follow_dual()
