"""Where a run can be saved and taken up again."""

from typing import Any

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.report import Progress
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.stages.intake import Survey
from tvstokes_mpi.stages.steps import Steps
from tvstokes_mpi.workspace import Planes


class Restart:
    """The moments at which a run may be saved or resumed. This base class is a run without checkpoints."""

    def finished_planes(self) -> list[dict[str, Any]]:
        """The records of the planes that need no more work."""
        return []

    def resumed(self, found: Survey) -> Survey:
        """The survey to use for the next plane."""
        return found

    def parameters(self) -> Parameters | None:
        """Those of the plane that was interrupted."""
        return None

    def begin(self, parameters: Parameters, offset: float) -> None:
        """A plane's steps are about to start."""

    def tangents(self, steps: Steps) -> tuple[Planes, Progress] | None:
        """Collective: the result of step 1, if it was step 2 that was interrupted."""
        return None

    def carry(self, steps: Steps, tangents: Planes, progress: Progress) -> None:
        """Step 1 is done."""

    def restore(self, step: str, solver: Solver) -> Progress:
        """Collective: put a new solver into its saved state, if it has one."""
        return Progress()

    def pause(self, step: str, solver: Solver, progress: Progress) -> None:
        """Collective: the solver's state is whole."""

    def between_planes(self, records: list[dict[str, Any]]) -> None:
        """Collective: these planes are written, and more follow."""
