"""The stage for a folder of compressed slices.

Their chunks wait in bundles, as for a single file. Each bundle is removed as soon as all of its slices are made, so
that there is no second copy on the disk. Its chunks are then read from those slices.
"""

import math
import threading
import zlib
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np

from tvstokes_mpi.io.disk.bundles import Bundle, Bundles
from tvstokes_mpi.io.disk.codec import Codec
from tvstokes_mpi.io.disk.files import MOST_OPEN, Lost, NewFiles, OpenFile, make_folder, unlink
from tvstokes_mpi.io.disk.passes import STEP_BYTES, STEPS_PER_TURN
from tvstokes_mpi.io.formats.base import Outcome, Writer
from tvstokes_mpi.io.image.regions import Region, Sizes, cut, whole, within
from tvstokes_mpi.io.writing.stages.base import FolderStage, StageSettings
from tvstokes_mpi.io.writing.stages.folders import keep_only
from tvstokes_mpi.system.machine import files_to_keep_open
from tvstokes_mpi.system.threads import Threads

_OUTPUT = "output"


class _SliceBundles(Bundles):
    """Bundles that fall back on the slices in `output`."""

    def __init__(
        self, folder: Path, codec: Codec, cell: Sizes, files: NewFiles, threads: Threads, writer: Writer
    ) -> None:
        super().__init__(folder, "denoised", codec, cell, files, threads)
        self.output = folder / _OUTPUT
        self._writer = writer
        self.table_of_slice = lru_cache(maxsize=4)(self._read_table)

    def _read_table(self, number: int) -> tuple[OpenFile, list[tuple[int, int]]]:
        path = self.output / self._writer.names[number]
        try:
            return OpenFile.for_reading(path), self._writer.segments_in(path)
        except Exception as error:
            raise Lost from error

    def _in_slice(self, chunk: Region) -> tuple[OpenFile, int, int]:
        """The slice that has a chunk, with the chunk's offset and size."""
        file, table = self.table_of_slice(chunk[0].start)
        number = self.codec.grid.number_of((slice(0, 1), *chunk[1:]))
        if number >= len(table):
            raise Lost
        return file, *table[number]

    def encoded(self, chunk: Region, bundle: Bundle | None) -> bytes:
        if bundle is not None:
            return super().encoded(chunk, bundle)
        file, offset, size = self._in_slice(chunk)
        return file.get(offset, size)

    def size_of(self, chunk: Region, bundle: Bundle | None) -> int:
        """Return the size of a chunk as `encoded` gives it."""
        if bundle is None:
            _, _, size = self._in_slice(chunk)
            return size
        cell = self.cells.number_of(chunk)
        return int(bundle.sizes[self.chunks_in(cell).number_of(within(chunk, self.cells[cell]))])


class SliceStage(FolderStage):
    """A stage for compressed slices.

    `cell` is what one bundle holds, along the files' axes. The first of those counts the slices.
    """

    def __init__(self, settings: StageSettings, cell: Sizes) -> None:
        super().__init__(settings, cell)
        writer = self.output.writer
        self._names = writer.names
        codec = writer.codecs(self.outcome)["denoised"]
        self._bundles = _SliceBundles(self.path, codec, cell, self._new_files, self.passes.threads, writer)
        self.arrays = {"denoised": self._reordered("denoised", self._bundles)}
        self._per_layer = math.prod(self._bundles.cells.counts[1:])  # the bundles that hold one slice
        self._drafting = threading.Lock()

    def _own_share_of_files(self) -> Iterator[str]:
        yield from map(self._bundles.name_of, self._own_share(len(self._bundles.cells)))
        yield from (f"{_OUTPUT}/{self._names[n]}" for n in self._own_share(len(self._names)))

    def close(self) -> None:
        self._bundles.table_of_slice.cache_clear()

    def finish(self, outcome: Outcome) -> Path:
        bundles = self._bundles
        with self.writing():
            make_folder(bundles.output)
        bundle_of = lru_cache(files_to_keep_open(min(2 * self._per_layer, MOST_OPEN)))(bundles.open_if_there)

        def remove_bundles(made: range) -> None:
            bundle_of.cache_clear()
            self._remove_bundles(made)

        slice_bytes = math.prod(bundles.shape[1:]) * bundles.dtype.itemsize
        per_turn = min(max(STEPS_PER_TURN * STEP_BYTES // slice_bytes // 4, 1), STEPS_PER_TURN)
        self.passes.run(
            "slices", len(self._names), lambda n: self._make(n, bundle_of, outcome), per_turn, remove_bundles
        )
        self.close()
        keep_only(self, bundles.output, self._names)
        return bundles.output

    def _make(self, number: int, bundle_of: Callable[[int], Bundle | None], outcome: Outcome) -> None:
        """Under another name, as some of its chunks may come from an earlier slice of this one."""
        bundles = self._bundles
        chunks = list(cut((slice(number, number + 1), *whole(bundles.shape[1:])), bundles.chunks))
        sizes = [bundles.size_of(chunk, bundle_of(bundles.cells.number_of(chunk))) for chunk in chunks]
        with self._drafting:
            draft, tables = self.output.writer.tabulate(outcome, {"denoised": np.array(sizes)})
        offsets = tables["denoised"].tolist()

        unfinished = self.path / f"slice-{number}"
        unlink(unfinished)
        with OpenFile.new(unfinished) as file:
            checksums = []
            for chunk, offset in zip(chunks, offsets, strict=True):
                data = bundles.encoded(chunk, bundle_of(bundles.cells.number_of(chunk)))
                file.put(offset, data)
                checksums.append(zlib.crc32(data))
            draft.save(file)
            if checksums != [zlib.crc32(file.get(*each)) for each in zip(offsets, sizes, strict=True)]:
                raise Lost
        unfinished.replace(bundles.output / self._names[number])

    def _remove_bundles(self, made: range) -> None:
        """Delete the bundles whose last slice is among those `made`."""
        bundles = self._bundles
        depth = bundles.cell[0]
        layers = made.stop // depth
        if made.stop == len(self._names):
            layers = bundles.cells.counts[0]
        cells = range(made.start // depth * self._per_layer, layers * self._per_layer)
        with self.writing():
            for cell in cells[self.ranks.rank :: self.ranks.size]:
                unlink(self.path / bundles.name_of(cell))
