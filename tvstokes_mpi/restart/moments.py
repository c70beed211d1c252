"""Where a run can be saved and taken up again."""

from collections.abc import Callable
from typing import Any, NamedTuple

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.parallel.subdomain import Part, Subdomain
from tvstokes_mpi.report import Progress
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.workspace import Planes, Workspace


class Finished(NamedTuple):
    """A plane that needs no more work: its part of the report, and the digests of its image and tau as written."""

    record: dict[str, Any]
    digests: list[int]


class Restart:
    """The moments at which a run may be saved or resumed. This base class is a run without checkpoints."""

    def check_for_signal(self) -> None:
        """Stop here if a signal has come. For long loops within `Ranks.together` that have nothing to save."""

    def offset(self, surveyed: float) -> float:
        """The one to use for the next piece."""
        return surveyed

    def rough_noise(self, channel: int) -> Noise | None:
        """That by which hot pixels are found, if it is known."""
        return None

    def noises(self) -> list[Noise] | None:
        """Those of the piece that was interrupted."""
        return None

    def begin_piece(self, offset: float, noises: list[Noise]) -> None:
        """A piece's noise is known."""

    def finished_colours(self, parts: Callable[[int], dict[str, Part]]) -> list[dict[str, Any]]:
        """Collective: fill the `parts` of the opponent colours that need no more work, and return their records."""
        return []

    def finish_colour(self, record: dict[str, Any], parts: dict[str, Part]) -> None:
        """An opponent colour is solved, and its result is in `parts`."""

    def parameters(self) -> Parameters | None:
        """Those of the plane that was interrupted."""
        return None

    def begin(self, parameters: Parameters) -> None:
        """A plane's steps are about to start."""

    def tangents(self, field: Subdomain, workspace: Workspace) -> tuple[Planes, Progress] | None:
        """Collective: the result of step 1, if it was step 2 that was interrupted."""
        return None

    def carry(self, field: Subdomain, tangents: Planes, progress: Progress) -> None:
        """Step 1 is done."""

    def restore(self, step: str, solver: Solver) -> Progress:
        """Collective: put a new solver into its saved state, if it has one."""
        return Progress()

    def pause(self, step: str, solver: Solver, progress: Progress) -> None:
        """Collective: the solver's state is whole."""

    def between_pieces(self, finished: dict[int, Finished]) -> None:
        """Collective: these planes are written, and more follow."""

    def wants_pause(self) -> bool:
        """Whether, for all this rank knows, `between_pieces` is due."""
        return False

    def release(self) -> None:
        """All is solved, so the solver's planes need not be held."""
