"""Where a piece's pipeline can be given what it would otherwise find out, and where it can be saved."""

from collections.abc import Callable

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.model.record import PlaneRecord
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.parallel.subdomain import Part, Subdomain
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.workspace import Planes, Workspace


class Hooks:
    """The pipeline calls these for one piece, in this order. This base class knows nothing and saves nothing.

    A tile's hooks know the settings of the whole image. A checkpoint's know where an earlier run stopped.
    """

    def known_offset(self) -> float | None:
        """The value that the solver takes for zero."""
        return None

    def known_rough_noise(self, channel: int) -> Noise | None:
        """That by which hot pixels are found."""
        return None

    def known_noises(self) -> list[Noise] | None:
        """One for each component."""
        return None

    def on_noises(self, offset: float, noises: list[Noise]) -> None:
        """The piece's noise is chosen."""

    def known_colours(self, parts: Callable[[int], dict[str, Part]]) -> list[PlaneRecord]:
        """Collective: fill the `parts` of the opponent colours that need no more work, and return their records."""
        return []

    def known_parameters(self) -> Parameters | None:
        """Those of the next component."""
        return None

    def on_parameters(self, parameters: Parameters) -> None:
        """A component's steps are about to start."""

    def known_tangents(self, field: Subdomain, workspace: Workspace) -> tuple[Planes, Progress] | None:
        """Collective: the result of step 1."""
        return None

    def on_step(self, solver: Solver) -> Progress:
        """Collective: a step starts. Put its solver into any saved state, and return the progress to go on from."""
        return Progress()

    def on_iteration(self, solver: Solver, progress: Progress) -> None:
        """Collective: the solver's state is whole, so it could be saved."""

    def on_tangents(self, field: Subdomain, tangents: Planes, progress: Progress) -> None:
        """Step 1 is done."""

    def on_colour(self, record: PlaneRecord, parts: dict[str, Part]) -> None:
        """An opponent colour is solved, and its result is in `parts`."""
