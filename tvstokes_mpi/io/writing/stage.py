"""The hidden file into which the ranks write the solved pixels."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk import blocks
from tvstokes_mpi.io.disk.blocks import Region
from tvstokes_mpi.io.disk.digest import joined
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.disk.files import remove
from tvstokes_mpi.io.disk.packing import Destination, FolderPacker
from tvstokes_mpi.io.disk.room import reserve
from tvstokes_mpi.io.disk.staged import Staged
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.formats.base import Outcome
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.io.writing.claim import Claim
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Reader

_STEM = "staged"


def stages_in(folder: Path) -> list[Path]:
    """Those that runs have left in an output's hidden folder."""
    return sorted(folder.glob(f"{_STEM}-*"))


class Stage:
    """A `Sink` on the disk. For uncompressed slices it is a folder, with a file for each.

    Creating one works out where the pixels will lie. That and all methods are collective, unless they say otherwise.
    """

    def __init__(
        self, output: Output, dtype: np.dtype[Any], claim: Claim, ranks: Ranks, check_for_signal: Callable[[], None]
    ) -> None:
        self.output = output
        self.outcome = output.outcome(dtype)
        self.claim = claim
        self.ranks = ranks
        self.check_for_signal = check_for_signal
        self._names = output.writer.names if output.is_in_place else ()
        self.path = claim.file(_STEM, ".folder" if self._names else ".file")
        self._unflushed: set[Path] = set()

        self._draft, offsets = self._lay_out(self.outcome)
        self._size = ranks.share(self._draft.size)
        is_hdf5 = output.writer.is_hdf5 or not output.is_in_place
        self.regions: dict[str, Region] = {}
        for name, (axes, stored_type) in output.staged_datasets(self.outcome).items():
            dataset = name if is_hdf5 else ""
            self.regions[name] = Region(
                self.path, output.target, dataset, axes, stored_type, offsets[name], self._names
            )

    def _lay_out(self, outcome: Outcome) -> tuple[Draft, dict[str, int]]:
        """The file without its pixels, on the ranks that will save it, and the offsets of the pixels, on all."""
        draft = Draft()
        offsets: dict[str, int] = {}
        with self.output.drafting(self.ranks):
            if self.ranks.rank == 0 or self._names:
                self.claim.confirm()
                if self.output.is_in_place:
                    draft, offsets = self.output.writer.lay_out(outcome)
                else:
                    draft, offsets = blocks.lay_out(self.output.staged_datasets(outcome))
        return draft, self.ranks.share(offsets)

    def adopt_earlier(self) -> bool:
        """Make an earlier run's stage this one's. Returns whether there was one. What it holds is not yet checked."""
        is_adopted = False
        with self.ranks.together(), opening(self.output.target, "write"):
            if self.ranks.rank == 0:
                is_adopted = self._adopt()
        return self.ranks.share(is_adopted)

    def _adopt(self) -> bool:
        fitting = [path for path in stages_in(self.claim.folder) if self._fits(path)]
        if not fitting:
            return False
        fitting[0].replace(self.path)
        if self._names:
            for name in {path.name for path in self.path.iterdir()} - set(self._names):
                remove(self.path / name)
        return True

    def _fits(self, earlier: Path) -> bool:
        if earlier.suffix != self.path.suffix:
            return False
        if self._names:
            return True
        status = earlier.stat()
        is_published = status.st_nlink > 1  # under its second name, so it is never written to again
        return not is_published and status.st_size >= self._size

    def create(self) -> None:
        """Claim the room for whatever is not there yet, and write all but the pixels."""
        target = self.output.target
        if not self._names and not self.ranks.share(self.ranks.rank == 0 and self.path.exists()):
            reserve(self.ranks, self.path, target, self._size, surely=True)

        def create_file(path: Path) -> None:
            if not path.exists():
                reserve(Ranks(), path, target, self._size, surely=True)
            self._save(self._draft, path)

        self._for_each_file(create_file)
        self._draft = Draft()  # that of a long TIFF is worth freeing

    def complete(self, outcome: Outcome) -> None:
        """Write the final metadata of an output that is in place."""
        draft, offsets = self._lay_out(outcome)
        if any(offsets[name] != region.offset for name, region in self.regions.items()):
            raise RuntimeError(f"the pixels of {self.output.target} have moved in its final layout")
        self._for_each_file(lambda path: self._save(draft, path))

    def _save(self, draft: Draft, path: Path) -> None:
        draft.fill_around([region.span for region in self.regions.values()])
        draft.save(path, shared=self.ranks.size > 1)

    def _for_each_file(self, work: Callable[[Path], None]) -> None:
        """Rank 0 takes a single file, and the ranks share those of a folder."""
        destination = Destination(self.ranks, self.path, self.output.target, self.check_for_signal)
        paths = [self.path]
        if self._names:
            paths = [self.path / name for name in self._names]
        FolderPacker(destination, create=bool(self._names)).deal(paths, work)

    def write(self, team: Ranks, name: str, plane: int, block: Box, read: Reader) -> int:
        region = self.regions[name]
        self._unflushed.add(region.file(plane))
        return blocks.write_block(team, region, plane, block, read, shared=self.ranks.size > 1)

    def write_tile(self, box: Box, planes: Iterable[tuple[int, Reader]]) -> int:
        return joined((plane, self.write(Ranks(), "denoised", plane, box, read)) for plane, read in planes)

    def flush(self) -> None:
        """Wait until every rank's pixels are on the disk, and have what is read next come from there."""
        blocks.flush_all(self.ranks, self._unflushed if self._names else [self.path], self.output.target)
        self._unflushed = set()

    def arrays(self) -> dict[str, Staged]:
        """On any rank: what it holds, with the axes in the output's order."""
        arrays = {"denoised": Staged(self.regions["denoised"], self.output.stack.axes, self.output.writer.order)}
        if self.outcome.tau:
            axes, _ = self.outcome.tau
            arrays["tau"] = Staged(self.regions["tau"], axes, range(len(axes.shape)))
        return arrays

    def as_stack(self) -> Stack:
        """On any rank: the denoised planes, numbered like the input's."""
        source = self.output.stack
        array = Staged(self.regions["denoised"], source.axes, range(len(source.axes.shape)))
        stored = Stored(array, str(self.output.target), source.description, mask=source.stored.mask)
        return Stack(stored, axes=source.axes)
