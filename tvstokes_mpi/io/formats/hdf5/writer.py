"""Writing HDF5: contiguous, or in chunks that the ranks compress."""

from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.io.disk import blocks, deflate
from tvstokes_mpi.io.disk.codec import Codec
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.formats.base import Outcome, Storage, Writer
from tvstokes_mpi.io.formats.hdf5 import metadata
from tvstokes_mpi.io.formats.hdf5.chunks import Filters
from tvstokes_mpi.io.formats.hdf5.grafting import graft
from tvstokes_mpi.io.formats.hdf5.meaning import Native
from tvstokes_mpi.io.formats.hdf5.tree import Tree
from tvstokes_mpi.io.image import features
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.regions import Grid
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.workspace import Array

NEXUS_ENDINGS, NETCDF_ENDINGS = (".nxs", ".nx", ".nx5", ".nexus"), (".nc", ".nc4")

_CHUNK_SIDE, _VOLUME_CHUNK = 512, (4, 256, 256)


class Hdf5Writer(Writer):
    """Lays out an HDF5 file, which by its ending may be NeXus or NetCDF-4 too."""

    is_hdf5 = True
    compresses = True

    def __init__(self, target: Path, stack: Stack, options: Options) -> None:
        super().__init__(target, stack, options)
        self._is_nexus = target.suffix.lower() in NEXUS_ENDINGS
        self._is_netcdf = target.suffix.lower() in NETCDF_ENDINGS
        if self.wants_compression(self._is_netcdf and self.description.compressed):
            self.storage = Storage.SEGMENTS
        if self._is_netcdf and stack.dtype.kind in "iu":
            self.dtype = stack.dtype
            self.may_widen = True

    def kept(self, dtype: np.dtype[Any]) -> Iterator[str]:
        about = self.description
        yield from (features.AXIS_NAMES, features.AXIS_KINDS, features.ORIGIN, features.FALLING_AXIS)
        yield from (features.CHANNEL_NAMES, features.VALUE_SCALE, features.VALID_RANGE)
        yield from map(features.spacing_of, about.axes)
        if about.markers.all_held_by(dtype):
            yield features.MISSING_VALUE
        if isinstance(about.native, Native):
            for name in about.extras:
                if name != "the dataset tau" or not self.options.save:  # ours takes its place
                    yield name
            if self._keeps_tree:
                yield from about.native.left_behind

    @property
    def _keeps_tree(self) -> bool:
        """Whether it gets the rest of the input. netCDF's readers may not understand that of any other HDF5 file."""
        native = self.description.native
        return isinstance(native, Native) and bool(native.beside) and (native.is_netcdf or not self._is_netcdf)

    @cached_property
    def _tree(self) -> Tree | None:
        native = self.description.native
        if not self._keeps_tree or not isinstance(native, Native):
            return None
        reserved = {"denoised"}
        if self.options.save:
            reserved.add("tau")
        if self.stack.axes.count > 1:
            reserved.add("plane_parameters")
        with reading(self.stack.name):
            return Tree(native, reserved)

    def left_out(self) -> list[str]:
        return self._tree.left_out if self._tree else []

    def copied_bytes(self) -> int:
        return self._tree.streamed_bytes if self._tree else 0

    def _datasets(self, outcome: Outcome) -> blocks.Datasets:
        datasets = {"denoised": (self.stack.axes, outcome.dtype)}
        if outcome.tau:
            datasets["tau"] = outcome.tau
        return datasets

    def _describe(self, outcome: Outcome, file: h5py.File, draft: Draft, with_tree: bool = True) -> None:
        metadata.add(file, self.stack, self.description, outcome, self._is_nexus, self._is_netcdf)
        native = self.description.native
        if with_tree and self._tree and isinstance(native, Native):
            graft(file, draft, native, self._tree)

    def lay_out(self, outcome: Outcome) -> tuple[Draft, dict[str, int]]:
        return blocks.lay_out(self._datasets(outcome), partial(self._describe, outcome))

    def dry_run(self, outcome: Outcome) -> str:
        """The digest of the file without the input's tree comes first, as receipts of release 0.3 have only that."""
        bare, _ = blocks.lay_out(self._datasets(outcome), partial(self._describe, outcome, with_tree=False))
        return bare.digest() + (super().dry_run(outcome) if self._tree else "")

    def codecs(self, outcome: Outcome) -> dict[str, Codec]:
        return {name: Filters(_chunks(axes), dtype) for name, (axes, dtype) in self._datasets(outcome).items()}

    def tabulate(self, outcome: Outcome, sizes: dict[str, Array]) -> tuple[Draft, dict[str, Array]]:
        """Draft the file, and return the chunks' offsets.

        HDF5 is told only each chunk's size, so this needs no parallel HDF5.
        """
        filters = {"compression": "gzip", "compression_opts": deflate.LEVEL, "shuffle": True}
        draft = Draft()
        offsets = {name: np.zeros_like(each) for name, each in sizes.items()}
        with h5py.File(draft, "w") as file:
            for name, codec in self.codecs(outcome).items():
                grid = codec.grid
                dataset = file.create_dataset(
                    name, grid.shape, codec.dtype, chunks=grid.sizes, track_order=True, **filters
                )
                for n, chunk in enumerate(grid):
                    dataset.id.write_direct_chunk([part.start for part in chunk], draft.blank(int(sizes[name][n])))
                    offsets[name][n] = draft.gap
            self._describe(outcome, file, draft)
        return draft, offsets


def _chunks(axes: Axes) -> Grid:
    """Return the output's chunk grid.

    A volume's chunks are narrower, so that a nearly cubic tile can consist of whole ones.
    """
    sizes = [1] * len(axes.shape)
    sizes[axes.y] = sizes[axes.x] = _CHUNK_SIDE
    if axes.z is not None:
        sizes[axes.z], sizes[axes.y], sizes[axes.x] = _VOLUME_CHUNK
    return Grid(axes.shape, tuple(map(min, sizes, axes.shape)))
