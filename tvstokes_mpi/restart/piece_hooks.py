"""Following the solve of one whole piece, so that it can be saved between any two sweeps, and taken up there."""

from collections.abc import Callable

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.model.record import PlaneRecord
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.parallel.subdomain import Part, Subdomain
from tvstokes_mpi.pipeline.hooks import Hooks
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.restart.state import PieceState
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.workspace import Planes, Workspace

Parts = dict[str, Part]


class CheckpointHooks(Hooks):
    """Hooks that give the pipeline the `earlier` state, if there is one, and offer its own for saving.

    `read` fills parts from the earlier checkpoint. `offer` writes a new one if that is due.
    """

    def __init__(
        self,
        piece: int,
        earlier: PieceState | None,
        read: Callable[[Parts], None],
        offer: Callable[[PieceState, Parts], None],
    ) -> None:
        self._piece = piece
        self._earlier = earlier  # until its solver is restored
        self._read = read
        self._offer = offer
        self._offset = 0.0
        self._noises: list[Noise] = []
        self._colours: list[PlaneRecord] = []
        self._colour_parts: Parts = {}
        self._parameters: Parameters | None = None
        self._tangent: Progress | None = None  # once step 1 is done
        self._tangent_parts: Parts = {}

    def known_offset(self) -> float | None:
        return self._earlier.offset if self._earlier else None

    def known_noises(self) -> list[Noise] | None:
        return self._earlier.noises if self._earlier else None

    def on_noises(self, offset: float, noises: list[Noise]) -> None:
        self._offset = offset
        self._noises = noises

    def known_colours(self, parts: Callable[[int], Parts]) -> list[PlaneRecord]:
        if not self._earlier:
            return []
        for n, record in enumerate(self._earlier.colours):
            self._read(parts(n))
            self.on_colour(record, parts(n))
        return list(self._earlier.colours)

    def known_parameters(self) -> Parameters | None:
        return self._earlier.parameters if self._earlier else None

    def on_parameters(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._tangent = None
        self._tangent_parts = {}

    def known_tangents(self, field: Subdomain, workspace: Workspace) -> tuple[Planes, Progress] | None:
        if not self._earlier or not self._earlier.image:
            return None
        tangents = workspace.planes(field.frame.shape, 2)
        self._read(_tangent_parts(field, tangents))
        field.exchange(tangents)
        return tangents, self._earlier.tangent

    def on_step(self, solver: Solver) -> Progress:
        earlier = self._earlier
        if not earlier:
            return Progress()
        self._earlier = None
        self._read(solver.state())
        solver.numbers.update(earlier.numbers)
        solver.restored()
        return earlier.image or earlier.tangent

    def on_iteration(self, solver: Solver, progress: Progress) -> None:
        assert self._parameters
        tangent, image = progress, None
        if self._tangent:
            tangent, image = self._tangent, progress
        state = PieceState(
            piece=self._piece,
            offset=self._offset,
            noises=self._noises,
            colours=self._colours,
            parameters=self._parameters,
            tangent=tangent,
            image=image,
            numbers=solver.numbers,
        )
        self._offer(state, solver.state() | self._tangent_parts | self._colour_parts)

    def on_tangents(self, field: Subdomain, tangents: Planes, progress: Progress) -> None:
        self._tangent = progress
        self._tangent_parts = _tangent_parts(field, tangents)

    def on_colour(self, record: PlaneRecord, parts: Parts) -> None:
        self._colours.append(record)
        self._colour_parts |= parts


def _tangent_parts(field: Subdomain, tangents: Planes) -> Parts:
    return {f"tangent{n}": field.part(plane) for n, plane in enumerate(tangents)}
