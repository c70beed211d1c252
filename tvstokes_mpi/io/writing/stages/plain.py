"""The stage for pixels that lie uncompressed at fixed places."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from tvstokes_mpi.io.disk import blocks, caches
from tvstokes_mpi.io.disk.blocks import STRIP_PIXELS, PlaneFile
from tvstokes_mpi.io.disk.digest import MODULUS, digest, joined
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.disk.files import MOST_OPEN, OpenFiles, make_folder, save
from tvstokes_mpi.io.disk.plain import PlainFile, PlainSlices
from tvstokes_mpi.io.disk.room import check_size_limit, reserve, reserve_alone
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.formats.base import Outcome
from tvstokes_mpi.io.image.arrays import Reordered
from tvstokes_mpi.io.image.regions import shape_of, whole
from tvstokes_mpi.io.writing.sink import CellSink, Sink
from tvstokes_mpi.io.writing.stages.base import Stage, StageSettings
from tvstokes_mpi.io.writing.stages.folders import keep_only
from tvstokes_mpi.parallel.domain import Reader
from tvstokes_mpi.parallel.geometry import Box, Place, chop
from tvstokes_mpi.parallel.ranks import Ranks


class PlainStage(Stage):
    """The output itself, as one file or as a folder of slices; or a raw copy of the planes, in an HDF5 file.

    Where the planes lie one after another, it is a `Sink`.
    """

    has_room = True

    def __init__(self, settings: StageSettings, is_raw_copy: bool = False) -> None:
        output = settings.output
        self.is_raw_copy = is_raw_copy
        self._has_planes = is_raw_copy or output.is_in_place
        self._names = () if is_raw_copy else output.writer.names
        if self._has_planes:
            super().__init__(settings, ".folder" if self._names else ".file")
        else:
            super().__init__(settings, ".rearranged")
        self._files = OpenFiles(self.claim.folder, min(len(self._names) + 1, MOST_OPEN), shared=self.ranks.size > 1)
        self._draft, self._offsets = self._lay_out(self.outcome)
        self._size = self.ranks.share(self._draft.size)
        self.arrays = {name: self._array(name) for name in self._offsets}

    def _lay_out(self, outcome: Outcome) -> tuple[Draft, dict[str, int]]:
        """The file without its pixels, on the ranks that will save it, and the offsets of the pixels, on all."""
        draft = Draft()
        offsets: dict[str, int] = {}
        with self.output.drafting(self.ranks):
            if self.ranks.rank == 0 or self._names:
                self.claim.confirm()
                if self.is_raw_copy:
                    draft, offsets = blocks.lay_out(self.output.raw_datasets(outcome))
                else:
                    draft, offsets = self.output.writer.lay_out(outcome)
        return draft, self.ranks.share(offsets)

    def _array(self, name: str) -> Reordered:
        axes = self.axes_of(name)
        _, dtype = self.output.raw_datasets(self.outcome)[name]
        order = self.output.writer.order
        cell = self.output.plain_cell
        if name == "tau" or self.is_raw_copy:
            order = [*axes.others, axes.y, axes.x]
            cell = (1,) * len(order)
        shape = tuple(axes.shape[axis] for axis in order)
        offset = self._offsets[name]
        if not self._names:
            return Reordered(PlainFile(self._files, self.path, offset, shape, dtype, cell), order, axes.shape)

        def slice_at(number: int) -> PlainFile:
            return PlainFile(self._files, self.path / self._names[number], offset, shape[1:], dtype, cell[1:])

        return Reordered(PlainSlices(slice_at, len(self._names)), order, axes.shape)

    def sink(self) -> Sink | CellSink:
        return self if self._has_planes else super().sink()

    def _can_take_over(self, earlier: Path) -> bool:
        if self._names:
            return earlier.is_dir()
        status = caches.current_status(earlier)
        is_published = status.st_nlink > 1  # under its second name, so it is never written to again
        return not is_published and status.st_size >= max(span.stop for span in self._pixel_ranges())

    def _own_share_of_files(self) -> Iterable[str]:
        names = self._names or ("",)
        return (names[n] for n in self._own_share(len(names)))

    def create(self) -> None:
        """Reserve the room too."""
        target = self.output.target
        is_root = self.ranks.rank == 0
        if self._names:
            check_size_limit(self.ranks, target, self._size)
            absent: list[str] = []
            with self.ranks.together(), opening(target, "write"):
                if is_root:
                    make_folder(self.path)
                    there = {path.name for path in self.path.iterdir()}
                    absent = [name for name in self._names if name not in there]
            absent = self.ranks.share(absent)
            self.passes.anew().run("room", len(absent), lambda n: reserve_alone(self.path / absent[n], self._size))
        else:
            if not self.ranks.share(is_root and self.path.exists()):
                reserve(self.ranks, self.path, target, self._size, surely=True)
            self._save(self._draft)
        self._draft = Draft()  # that of a long TIFF is worth freeing

    def finish(self, outcome: Outcome) -> Path:
        if self.is_raw_copy:
            return self._encode_whole()
        draft, offsets = self._lay_out(outcome)
        if offsets != self._offsets:
            raise RuntimeError(f"the pixels of {self.output.target} have moved in its final layout")
        self._save(draft)
        with self.writing():
            if draft.streamed:  # on rank 0
                draft.save_streamed(self._files.get(self.path))
        self.close()
        if self._names:
            keep_only(self, self.path, self._names)
        return self.path

    def _encode_whole(self) -> Path:
        """Encode the whole image on rank 0, for a format that has no chunks."""
        path = self.claim.file("finished")
        with self.ranks.together(), opening(self.output.target, "write"):
            if self.ranks.rank == 0:
                staged = self.arrays["denoised"]
                save(path, self.output.writer.encode_whole(staged.read(whole(staged.shape))))
        return path

    def _pixel_ranges(self) -> list[range]:
        """Return where each array's pixels lie in a file."""
        ranges = []
        for name, array in self.arrays.items():
            size = math.prod(array.shape) * array.dtype.itemsize
            if self._names:
                size //= len(self._names)
            ranges.append(range(self._offsets[name], self._offsets[name] + size))
        return ranges

    def _save(self, draft: Draft) -> None:
        """Write all but the pixels. Rank 0 takes a single file, and the ranks share those of a folder."""
        draft.fill_around(self._pixel_ranges())
        if self._names:
            name = f"metadata {self.ranks.share(draft.digest())}"
            self.passes.run(name, len(self._names), lambda n: draft.save(self._files.get(self.path / self._names[n])))
            return
        with self.writing():
            if self.ranks.rank == 0:
                draft.save(self._files.get(self.path))

    def write(self, team: Ranks, name: str, plane: int, block: Box, read: Reader) -> int:
        if team.size == 1:
            with opening(self.output.target, "write"):
                self._check_still_ours()
                return self._write_alone(name, plane, block, read)
        planes, number = self._plane_file(name, plane)
        with team.together(naming=True), opening(self.output.target, "write"):
            self._files.get(planes.path, to_write=True)
        return blocks.write_block(team, planes, number, block, read)

    def write_tile(self, box: Box, planes: Iterable[tuple[int, Reader]]) -> int:
        with opening(self.output.target, "write"):
            self._check_still_ours()
            return joined((plane, self._write_alone("denoised", plane, box, read)) for plane, read in planes)

    def _check_still_ours(self) -> None:
        """A file that is kept open could still be written after another run has taken it over."""
        caches.refresh(self.path)
        self.path.stat()

    def _write_alone(self, name: str, plane: int, box: Box, read: Reader) -> int:
        array = self.arrays[name]
        axes = self.axes_of(name)
        share = 0
        for rows in chop(box.rows, max(STRIP_PIXELS // len(box.columns), 1)):
            strip = Box(rows, box.columns)
            values = np.asarray(read(strip), array.dtype)
            region = axes.region_of(Place([plane], strip))
            array.write(region, values.reshape(shape_of(region)))
            share += digest(values, strip)
        return share % MODULUS

    def _plane_file(self, name: str, plane: int) -> tuple[PlaneFile, int]:
        """The file that holds a plane, and the plane's number in it."""
        output = self.output
        path = self.path
        axes = self.axes_of(name)
        dataset = ""
        if self.is_raw_copy or output.writer.is_hdf5:
            dataset = name
        if self._names:
            per_file = axes.count // len(self._names)
            number, plane = divmod(plane, per_file)
            path /= self._names[number]
        elif self.is_raw_copy:
            axes, _ = output.raw_datasets(self.outcome)[name]
        return PlaneFile(path, output.target, dataset, axes, self.arrays[name].dtype, self._offsets[name]), plane

    def flush(self) -> None:
        with self.writing():
            self._files.flush()

    def close(self) -> None:
        self._files.close()
