"""Writing HDF5: contiguous, or in chunks that the ranks compress."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io.disk import blocks, deflate
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.disk.packing import Destination, Packer
from tvstokes_mpi.io.disk.staged import Index, Staged, pieces
from tvstokes_mpi.io.formats.base import Outcome, Writer
from tvstokes_mpi.io.formats.hdf5 import metadata
from tvstokes_mpi.io.formats.hdf5.meaning import Native
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.description import spacing_name
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options import Options
from tvstokes_mpi.workspace import Array

NEXUS_ENDINGS, NETCDF_ENDINGS = (".nxs", ".nx", ".nx5", ".nexus"), (".nc", ".nc4")

_CHUNK_SIDE = 512


class Hdf5Writer(Writer):
    is_hdf5 = compresses = True

    def __init__(self, target: Path, stack: Stack, options: Options) -> None:
        super().__init__(target, stack, options)
        self._is_nexus, self._is_netcdf = (target.suffix.lower() in each for each in (NEXUS_ENDINGS, NETCDF_ENDINGS))
        self.is_contiguous = not self.wants_compression(self._is_netcdf and self.description.compressed)
        if self._is_netcdf and stack.dtype.kind in "iu":
            self.dtype, self.may_widen = stack.dtype, True

    def kept(self, dtype: np.dtype[Any]) -> Iterator[str]:
        about = self.description
        yield from ("axis names", "the kinds of the axes", "the origin", "channel names", "the values' unit and scale")
        yield from ("the valid range", *map(spacing_name, about.axes))
        yield from ["the missing value"] * (len(about.markers.held_by(dtype)) == len(about.markers.values))
        if isinstance(about.native, Native):
            yield from (name for name in about.extras if not (self.options.save and name == "the dataset tau"))

    def _datasets(self, outcome: Outcome) -> blocks.Datasets:
        return {"denoised": (self.stack.axes, outcome.dtype)} | ({"tau": outcome.tau} if outcome.tau else {})

    def _describe(self, file: h5py.File, outcome: Outcome) -> None:
        metadata.add(file, self.stack, outcome, self._is_nexus, self._is_netcdf)

    def lay_out(self, outcome: Outcome) -> tuple[Draft, dict[str, int]]:
        return blocks.lay_out(self._datasets(outcome), lambda file: self._describe(file, outcome))

    def pack(self, destination: Destination, arrays: dict[str, Staged], outcome: Outcome) -> None:
        """HDF5 is told only each chunk's size, and says where it goes. So this needs no parallel HDF5."""
        if self.is_contiguous:
            super().pack(destination, arrays, outcome)
            return
        packer, draft = Packer(destination), Draft()
        with h5py.File(draft, "w") as file:
            for name, (axes, _) in self._datasets(outcome).items():
                _pack_chunks(packer, draft, file, name, axes, arrays[name])
            if destination.ranks.rank == 0:
                self._describe(file, outcome)
        packer.close(lambda: draft)


def _pack_chunks(packer: Packer, draft: Draft, file: h5py.File, name: str, axes: Axes, array: Staged) -> None:
    chunks = [min(size, _CHUNK_SIDE) if n in (axes.y, axes.x) else 1 for n, size in enumerate(axes.shape)]
    filters = {"compression": "gzip", "compression_opts": deflate.LEVEL, "shuffle": True}
    dataset = file.create_dataset(name, axes.shape, array.dtype, chunks=tuple(chunks), track_order=True, **filters)

    def place(index: Index, size: int) -> int:
        dataset.id.write_direct_chunk([part.start for part in index], draft.blank(size))
        return draft.gap

    packer.pack(pieces(axes.shape, chunks), lambda index: _deflate(array[index], chunks), place)


def _deflate(values: Array, chunk: list[int]) -> bytes:
    """HDF5's shuffle and deflate filters."""
    whole = np.pad(values, [(0, size - filled) for size, filled in zip(chunk, values.shape, strict=True)])
    return deflate.compress(whole.ravel().view(np.uint8).reshape(-1, values.itemsize).T.tobytes())
