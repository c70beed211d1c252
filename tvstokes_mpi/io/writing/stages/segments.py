"""The stage for one file with compressed chunks. They wait in bundles, and are copied into the file at the end."""

import math
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from tvstokes_mpi.io.disk import files
from tvstokes_mpi.io.disk.bundles import Bundles
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.disk.files import Lost, OpenFile, OpenFiles
from tvstokes_mpi.io.disk.passes import STEP_BYTES, STEPS_PER_TURN
from tvstokes_mpi.io.disk.raw import RawArray
from tvstokes_mpi.io.formats.base import Outcome
from tvstokes_mpi.io.image.regions import Region, Sizes, grown
from tvstokes_mpi.io.writing.stages.base import FolderStage, StageSettings
from tvstokes_mpi.parallel.geometry import chop
from tvstokes_mpi.workspace import Array

_OUTPUT = "output"
_RESULTS = ("denoised", "tau")
_OFFSET = np.dtype("<i8")


class SegmentStage(FolderStage):
    """A stage for one compressed file, whose chunks wait in bundles.

    `cell` is what one bundle holds of the image, along the file's axes.
    """

    def __init__(self, settings: StageSettings, cell: Sizes) -> None:
        super().__init__(settings, cell)
        self._bundles = {}
        for name, codec in self.output.writer.codecs(self.outcome).items():
            sizes = cell
            if name != "denoised":
                sizes = grown(codec.grid.sizes, codec.grid.shape, STEP_BYTES // codec.dtype.itemsize)
            self._bundles[name] = Bundles(self.path, name, codec, sizes, self._new_files, self.passes.threads)
        self.arrays = {name: self._reordered(name, self._bundles[name]) for name in _RESULTS if name in self._bundles}
        self.smaller_levels = tuple(bundles for name, bundles in self._bundles.items() if name not in _RESULTS)
        self._output = self.path / _OUTPUT
        self._open = OpenFiles(self.claim.folder, 2 + len(self._bundles), shared=self.ranks.size > 1)

    def _own_share_of_files(self) -> Iterator[str]:
        if self.ranks.rank == 0:
            yield _OUTPUT
        for bundles in self._bundles.values():
            yield from map(bundles.name_of, self._own_share(len(bundles.cells)))

    def flush(self) -> None:
        super().flush()
        with self.writing():
            self._open.flush()

    def close(self) -> None:
        self._open.close()

    def finish(self, outcome: Outcome) -> Path:
        draft, copying = self._lay_out(outcome)
        for name, bundles in self._bundles.items():
            self.passes.run(f"{copying}: {name}", len(bundles.cells), partial(self._copy, name), _per_turn(bundles))
        self.flush()
        with self.writing():
            if self.ranks.rank == 0:
                draft.save(self._open.get(self._output))
                draft.save_streamed(self._open.get(self._output))
        self.close()
        for name, bundles in self._bundles.items():
            check = partial(self._check, name)
            self.passes.run(f"{copying}: check of {name}", len(bundles.cells), check, _per_turn(bundles))
        self.close()
        return self._output

    def _lay_out(self, outcome: Outcome) -> tuple[Draft, str]:
        """Collective: draft the file without its chunks on rank 0, and store their offsets for all ranks.

        Return a name for those too.
        """
        sizes = {name: self._sizes(bundles) for name, bundles in self._bundles.items()}
        draft = Draft()
        copying = ""
        with self.output.drafting(self.ranks):
            if self.ranks.rank == 0:
                draft, offsets = self.output.writer.tabulate(outcome, sizes)
                checksum = 0
                for name, table in offsets.items():
                    content = table.astype(_OFFSET).tobytes()
                    files.save(self._offsets_file(name), content)
                    checksum = zlib.crc32(content, checksum)
                copying = f"copying to {checksum:08x}"
                if not self.passes.has_begun(copying):
                    files.unlink(self._output)  # and not emptied, as it may have been published
                    OpenFile.new(self._output).close()
        return draft, self.ranks.share(copying)

    def _sizes(self, bundles: Bundles) -> Array:
        """Collective: return the size of each chunk in C order, on rank 0."""
        ranks = self.ranks
        sizes = np.zeros(bundles.codec.grid.counts if ranks.rank == 0 else 0, np.int64)
        for turn in chop(range(len(bundles.cells)), STEPS_PER_TURN * ranks.size):
            with self.writing():
                self.passes.check_for_signal()
                own = {cell: bundles.open(cell).sizes for cell in turn[ranks.rank :: ranks.size]}
            for part in ranks.collect_at_root(own):
                for cell, found in part.items():
                    sizes[_in_table(bundles, cell)] = found.reshape(bundles.chunks_in(cell).counts)
        return sizes.ravel()

    def _offsets_file(self, name: str) -> Path:
        return self.path / f"{name}-offsets"

    def _offsets(self, name: str, cell: int) -> list[int]:
        bundles = self._bundles[name]
        table = RawArray(self._open.get(self._offsets_file(name)), 0, bundles.codec.grid.counts, _OFFSET)
        return list(table.read(_in_table(bundles, cell)).ravel().tolist())

    def _copy(self, name: str, cell: int) -> None:
        bundle = self._bundles[name].open(cell)
        for number, offset in enumerate(self._offsets(name, cell)):
            self._open.get(self._output, to_write=True).put(offset, bundle.get(number))

    def _check(self, name: str, cell: int) -> None:
        bundle = self._bundles[name].open(cell)
        for number, offset in enumerate(self._offsets(name, cell)):
            data = self._open.get(self._output).get(offset, int(bundle.sizes[number]))
            if zlib.crc32(data) != bundle.checksums[number]:
                raise Lost


def _in_table(bundles: Bundles, cell: int) -> Region:
    """The chunks of a cell, in an array with an entry for each chunk."""
    first = bundles.codec.grid.position_of(bundles.cells[cell])
    return tuple(slice(n, n + count) for n, count in zip(first, bundles.chunks_in(cell).counts, strict=True))


def _per_turn(bundles: Bundles) -> int:
    return max(STEPS_PER_TURN * STEP_BYTES // (math.prod(bundles.cell) * bundles.dtype.itemsize), 1)
