"""Saving the solve of one whole piece between any two sweeps, and taking it up there."""

from collections.abc import Callable

from tvstokes_mpi.model.record import PlaneRecord
from tvstokes_mpi.parallel.domain import Domain, Part
from tvstokes_mpi.pipeline.saving import Keeper
from tvstokes_mpi.pipeline.settings import Settings
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.restart.state import PieceState
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.solvers.driver import RunningStep
from tvstokes_mpi.workspace import Planes, Workspace

Parts = dict[str, Part]


class Saver(Keeper):
    """What an engine asks of checkpoints within a piece. This base class is for a run without any."""

    earlier: PieceState | None = None  # where a stopped run had come, until its solver is restored

    def begun_settings(self) -> Settings | None:
        """Return the settings that the stopped run had chosen so far."""
        if not self.earlier:
            return None
        parameters = [record.parameters for record in self.earlier.colours]
        return Settings(self.earlier.noises, [*parameters, self.earlier.parameters])

    def restore_step(self, step: RunningStep) -> None:
        """Collective: put a new step into the state in which the run was stopped, if it was stopped there."""

    def save_if_due(self, step: RunningStep, offset: float, settings: Settings) -> None:
        """Collective: write a checkpoint between two sweeps, if one is due."""


class CheckpointSaver(Saver):
    """`read` fills parts from the earlier checkpoint, and `offer` writes a new one if that is due."""

    def __init__(
        self,
        piece: int,
        earlier: PieceState | None,
        read: Callable[[Parts], None],
        offer: Callable[[PieceState, Parts], None],
    ) -> None:
        self.earlier = earlier
        self._piece = piece
        self._read = read
        self._offer = offer
        self._colours: list[PlaneRecord] = []
        self._colour_parts: Parts = {}
        self._tangent: Progress | None = None  # once step 1 of the component in hand is done
        self._tangent_parts: Parts = {}

    def restore_colours(self, parts: Callable[[int], Parts]) -> list[PlaneRecord]:
        if not self.earlier:
            return []
        for n, record in enumerate(self.earlier.colours):
            self._read(parts(n))
            self.keep_colour(record, parts(n))
        return list(self.earlier.colours)

    def keep_colour(self, record: PlaneRecord, parts: Parts) -> None:
        self._colours.append(record)
        self._colour_parts |= parts
        self._tangent = None
        self._tangent_parts = {}

    def restore_tangents(self, field: Domain, workspace: Workspace) -> tuple[Planes, Progress] | None:
        if not self.earlier or not self.earlier.image:
            return None
        tangents = workspace.planes(field.frame.shape, 2)
        self._read(_tangent_parts(field, tangents))
        field.exchange(tangents)
        return tangents, self.earlier.tangent

    def keep_tangents(self, field: Domain, tangents: Planes, progress: Progress) -> None:
        self._tangent = progress
        self._tangent_parts = _tangent_parts(field, tangents)

    def restore_step(self, step: RunningStep) -> None:
        earlier, solver = self.earlier, step.solver
        if not earlier:
            return
        assert isinstance(solver, Solver)
        self.earlier = None
        self._read(solver.state())
        solver.numbers.update(earlier.numbers)
        solver.restored()
        set_up = step.progress.seconds
        step.progress = earlier.image or earlier.tangent
        step.progress.seconds += set_up

    def save_if_due(self, step: RunningStep, offset: float, settings: Settings) -> None:
        solver = step.solver
        parameters = settings.parameters[len(self._colours)]
        assert parameters and isinstance(solver, Solver)
        state = PieceState(
            piece=self._piece,
            offset=offset,
            noises=settings.noises,
            colours=self._colours,
            parameters=parameters,
            tangent=self._tangent or step.progress,
            image=step.progress if self._tangent else None,
            numbers=solver.numbers,
        )
        self._offer(state, solver.state() | self._tangent_parts | self._colour_parts)


def _tangent_parts(field: Domain, tangents: Planes) -> Parts:
    return {f"tangent{n}": field.part(plane) for n, plane in enumerate(tangents)}
