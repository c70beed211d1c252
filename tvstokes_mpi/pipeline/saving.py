"""What the pipeline has finished within a piece, for a checkpoint to save and to give back."""

from collections.abc import Callable

from tvstokes_mpi.model.record import PlaneRecord
from tvstokes_mpi.parallel.domain import Domain, Part
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.workspace import Planes, Workspace


class Keeper:
    """Hears of each finished part of one piece, and gives back an earlier run's. This base class keeps nothing."""

    def restore_colours(self, parts: Callable[[int], dict[str, Part]]) -> list[PlaneRecord]:
        """Collective: fill the `parts` of the opponent colours that need no more work, and return their records."""
        return []

    def keep_colour(self, record: PlaneRecord, parts: dict[str, Part]) -> None:
        """Note that an opponent colour is solved, and that its result is in `parts`."""

    def restore_tangents(self, field: Domain, workspace: Workspace) -> tuple[Planes, Progress] | None:
        """Collective: return the result of step 1, if an earlier run has finished it."""
        return None

    def keep_tangents(self, field: Domain, tangents: Planes, progress: Progress) -> None:
        """Note that step 1 is finished."""


NO_KEEPER = Keeper()
