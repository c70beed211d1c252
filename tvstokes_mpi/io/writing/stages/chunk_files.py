"""The stage for a format that has a file for each chunk. It is the output itself."""

from collections.abc import Iterator
from pathlib import Path

from tvstokes_mpi.io.disk import files
from tvstokes_mpi.io.disk.chunk_files import ChunkFiles
from tvstokes_mpi.io.formats.base import Outcome
from tvstokes_mpi.io.writing.stages.base import FolderStage, StageSettings
from tvstokes_mpi.io.writing.stages.folders import keep_only


class ChunkFileStage(FolderStage):
    """A stage with a file for each chunk, which becomes the output as it is."""

    def __init__(self, settings: StageSettings) -> None:
        codecs = settings.output.writer.levels(settings.outcome)
        super().__init__(settings, codecs[0].grid.sizes)
        self._levels = [ChunkFiles(self.path, codec, self._new_files) for codec in codecs]
        self.arrays = {"denoised": self._reordered("denoised", self._levels[0])}
        self.smaller_levels = tuple(self._levels[1:])

    def _own_share_of_files(self) -> Iterator[str]:
        for level in self._levels:
            for number in self._own_share(len(level.grid)):
                yield level.codec.name_of(level.grid[number])

    def finish(self, outcome: Outcome) -> Path:
        metadata = {}
        with self.output.drafting(self.ranks):
            if self.ranks.rank == 0:
                metadata = self.output.writer.metadata_files(outcome)
                for name, content in metadata.items():
                    path = self.path / name
                    for parent in reversed(Path(name).parents[:-1]):
                        files.make_folder(self.path / parent)
                    files.save(path, content)
                    files.flush_folder(path.parent)
        keep_only(self, self.path, list(metadata), lambda name: any(level.has_file(name) for level in self._levels))
        return self.path
