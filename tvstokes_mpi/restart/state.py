"""What a checkpoint holds beside the solver's planes."""

from dataclasses import dataclass, field

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.model.record import PlaneRecord
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.planning.tile_settings import TilePlan
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.restart.job import Job


@dataclass(frozen=True)
class PieceState:
    """Where the solve of a whole piece stood."""

    piece: int
    offset: float
    noises: list[Noise]
    colours: list[PlaneRecord]  # the opponent colours that are finished
    parameters: Parameters  # these and all below are of the component in hand
    tangent: Progress
    image: Progress | None  # None during step 1
    numbers: dict[str, float]  # the solver's


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint's header. The finished units themselves are listed in the journal, beside their pixels."""

    job: Job | None  # None only as read from an older format
    tiles: TilePlan | None = None
    finished: int = 0  # units
    current: PieceState | None = None
    implied: dict[str, str] = field(default_factory=dict)  # defaults of the release that began the run
    checksums: dict[str, int] = field(default_factory=dict)  # of the planes in the file

    @property
    def has_work(self) -> bool:
        return bool(self.finished or self.current)

    @property
    def has_work_for_the_output(self) -> bool:
        """Whether anything is finished. Until then there is only the solver's state, which would serve any output."""
        if self.current and self.current.colours:
            return True
        return self.finished > 0
