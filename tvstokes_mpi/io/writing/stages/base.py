"""What all stages have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tvstokes_mpi.io.disk import trees
from tvstokes_mpi.io.disk.digest import totals
from tvstokes_mpi.io.disk.files import NewFiles, make_folder
from tvstokes_mpi.io.disk.passes import Passes
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.formats.base import Outcome
from tvstokes_mpi.io.image.arrays import Reordered, WritableArray
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.regions import Sizes
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.io.writing.claim import Claim
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.io.writing.sink import CellSink, Sink


@dataclass(frozen=True)
class StageSettings:
    """What any stage is made from. `stem` begins its name in the hidden folder."""

    output: Output
    outcome: Outcome
    claim: Claim
    passes: Passes
    stem: str


class Stage(ABC):
    """The hidden file or folder that holds a result's pixels. Methods are collective, unless they say otherwise.

    The `suffix` of its name tells it from any stage that holds them in another way.
    """

    is_raw_copy = False  # whether it cannot become the output
    has_room = False  # whether `create` reserves the disk for all pixels
    arrays: dict[str, Reordered]  # "denoised", and on request "tau"
    smaller_levels: tuple[WritableArray, ...] = ()  # of a pyramid, which are made as the image is read back

    def __init__(self, settings: StageSettings, suffix: str) -> None:
        self.output = settings.output
        self.outcome = settings.outcome
        self.claim = settings.claim
        self.passes = settings.passes
        self.ranks = settings.passes.ranks
        self.path = settings.claim.file(settings.stem, suffix)
        self._stem = settings.stem

    def axes_of(self, name: str) -> Axes:
        """Return the axes of one of the stage's arrays. This is not collective."""
        if name == "tau":
            assert self.outcome.tau
            return self.outcome.tau[0]
        return self.output.stack.axes

    def _reordered(self, name: str, filed: WritableArray) -> Reordered:
        """Return a view in the image's order of an array that is in the output's order."""
        shape = self.axes_of(name).shape
        order = self.output.writer.order if name == "denoised" else range(len(shape))
        return Reordered(filed, order, shape)

    def sink(self) -> Sink | CellSink:
        """Return the sink through which the solve writes. This is not collective."""
        return CellSink(self.arrays["denoised"], self.output.stack.axes, self.output.target)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Collective: turn a failed write on any rank into one refusal on all."""
        with self.ranks.together(naming=True), opening(self.output.target, "write"):
            yield

    def find_earlier(self) -> Path | None:
        """A stage like this one that an earlier run has left. What it holds is not yet checked."""
        found = None
        with self.ranks.together(), opening(self.output.target, "write"):
            if self.ranks.rank == 0:
                alike = sorted(self.claim.folder.glob(f"{self._stem}-*{self.path.suffix}"))
                found = next(filter(self._can_take_over, alike), None)
        return self.ranks.share(found)

    def _can_take_over(self, earlier: Path) -> bool:
        return True

    def take_over(self, earlier: Path) -> None:
        """Make it this run's."""
        with self.ranks.together(), opening(self.output.target, "write"):
            if self.ranks.rank == 0:
                earlier.replace(self.path)

    def stamp(self, path: Path) -> int:
        """A number that changes when anything touches the pixels of a stage like this one, which has that `path`."""
        return totals(self.ranks, [sum(trees.stamp(path / name) for name in self._own_share_of_files())])[0]

    def _own_share(self, count: int) -> range:
        return range(self.ranks.rank, count, self.ranks.size)

    @abstractmethod
    def _own_share_of_files(self) -> Iterable[str]:
        """The names below its path of those that this rank answers for. They need not exist."""

    @abstractmethod
    def create(self) -> None:
        """Make whatever is not there yet, but for the pixels."""

    @abstractmethod
    def flush(self) -> None:
        """Wait until every rank's pixels are on the disk, and have what is read next come from there."""

    def close(self) -> None:  # noqa: B027 (most keep none open)
        """Close the files, which are opened again if they are needed. This is not collective."""

    @abstractmethod
    def finish(self, outcome: Outcome) -> Path:
        """Complete the output once its pixels are verified, and return its hidden name."""

    def as_stack(self) -> Stack:
        """Return the denoised planes, numbered like the input's. This is not collective."""
        source = self.output.stack
        array = self.arrays["denoised"]
        stored = Stored(array, str(self.output.target), source.description, array.chunks, mask=source.stored.mask)
        return Stack(stored, axes=source.axes)


class FolderStage(Stage):
    """A folder of files that are each written whole, by one rank. Each holds a `cell`, or a part of one."""

    def __init__(self, settings: StageSettings, cell: Sizes) -> None:
        super().__init__(settings, f".cells-{'x'.join(map(str, cell))}")
        self._new_files = NewFiles()

    def create(self) -> None:
        with self.ranks.together(), opening(self.output.target, "write"):
            if self.ranks.rank == 0:
                make_folder(self.path)

    def flush(self) -> None:
        with self.writing():
            self._new_files.flush()
