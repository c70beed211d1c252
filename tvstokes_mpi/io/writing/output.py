"""What a run's output will be, worked out before any file is touched."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.blocks import Datasets
from tvstokes_mpi.io.disk.codec import Codec
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.formats import output_format
from tvstokes_mpi.io.formats.base import Outcome, Storage
from tvstokes_mpi.io.image import features
from tvstokes_mpi.io.image.arrays import in_image_order
from tvstokes_mpi.io.image.axes import planar, tau_axes
from tvstokes_mpi.io.image.regions import Sizes, grown
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.ranks import Ranks

_LEAST_BUNDLE, _BUNDLE = 1 << 20, 1 << 22  # bytes of pixels, for which several planes are joined, and one is cut


@dataclass(frozen=True)
class Chunking:
    """What the units of work must cover to be written straight into an output, along the image's axes.

    A tile must be made of whole `chunks`. Whole planes are gathered into the `cell`.
    """

    chunks: Sizes
    cell: Sizes
    itemsize: int


class Output:
    """The format, the type and the size of an output. Creating one refuses what the format cannot do."""

    def __init__(self, target: Path, stack: Stack, options: Options, is_folder: bool = False) -> None:
        self.target = target
        self.stack = stack
        self._options = options
        self.format = output_format(target, is_folder)
        assert self.format.writer
        if options.save and not self.format.writer.is_hdf5:
            raise InputError(f"--save tau needs an HDF5 output, and {target} is not one")
        if options.compression == "gzip" and not self.format.writer.compresses:
            raise InputError(f"--compression needs an HDF5, TIFF or Zarr output, and {target} is not one")
        self.writer = self.format.writer(target, stack, options)

    @property
    def dtype(self) -> np.dtype[Any] | None:
        """The user's choice, or else the format's. None stands for the working precision."""
        if self._options.output_dtype:
            return np.dtype(self._options.output_dtype)
        return self.writer.dtype

    @property
    def expected_dtype(self) -> np.dtype[Any]:
        """The type, unless the pixels turn out to need a wider one."""
        return self.dtype or np.dtype(self._options.precision)

    @property
    def may_widen(self) -> bool:
        """Whether floats may stand in for that type."""
        return self.writer.may_widen and self.stack.dtype.kind in "iu" and not self._options.output_dtype

    @property
    def is_in_place(self) -> bool:
        """Whether its planes lie uncompressed one after another, so that any box can be written as it is solved."""
        axes = self.stack.axes
        as_filed = [axis for axis in self.writer.order if axes.shape[axis] > 1]
        as_solved = [axis for axis in (*axes.others, axes.y, axes.x) if axes.shape[axis] > 1]
        return self.writer.storage is Storage.PLAIN and as_filed == as_solved

    @property
    def plain_cell(self) -> Sizes:
        """The sizes, along an uncompressed file's axes, of the planes that interleave and so are written together."""
        axes = self.stack.axes
        cell = []
        is_within_rows = False
        for axis in self.writer.order:
            if axis in (axes.y, axes.x):
                is_within_rows = True
                cell.append(1)
            else:
                cell.append(axes.shape[axis] if is_within_rows else 1)
        return tuple(cell)

    def _chunks(self, dtype: np.dtype[Any]) -> Sizes:
        """Return a chunk's sizes along the file's axes."""
        if self.writer.storage is Storage.PLAIN:
            return self.plain_cell
        return self.codec(dtype).grid.sizes

    def codec(self, dtype: np.dtype[Any]) -> Codec:
        """Return the image's codec, for a format that has chunks."""
        if self.writer.storage is Storage.CHUNK_FILES:
            return self.writer.levels(self.outcome(dtype))[0]
        return self.writer.codecs(self.outcome(dtype))["denoised"]

    def cell(self, dtype: np.dtype[Any], core: Sizes | None = None) -> Sizes:
        """Return the sizes, along the file's axes, of what is written at once.

        Only bundles leave a choice, and follow `core`.
        """
        chunks = self._chunks(dtype)
        if self.writer.storage is not Storage.SEGMENTS:
            return chunks
        axes = self.stack.axes
        order = self.writer.order
        if core:
            of_tile = dict(zip(axes.of_piece, core, strict=True))
            return tuple(max(of_tile.get(axis, chunk), chunk) for axis, chunk in zip(order, chunks, strict=True))
        one_layer = [
            size if axis in (axes.y, axes.x) else 1 for axis, size in zip(order, self.writer.shape, strict=True)
        ]
        one_layer = list(map(max, one_layer, chunks))
        if math.prod(one_layer) * dtype.itemsize < _LEAST_BUNDLE:
            return grown(chunks, self.writer.shape, _LEAST_BUNDLE // dtype.itemsize)
        return grown(chunks, one_layer, _BUNDLE // dtype.itemsize)

    def chunking(self, dtype: np.dtype[Any]) -> Chunking | None:
        """Return the chunks that writes must cover.

        None if the output is written in place, or cannot be written directly at all.
        """
        if self.is_in_place or self._options.save or self.writer.storage is Storage.WHOLE:
            return None
        order = self.writer.order
        dimensions = len(self.stack.axes.shape)
        with self._refusals():
            chunks = in_image_order(self._chunks(dtype), order, dimensions)
            return Chunking(chunks, in_image_order(self.cell(dtype), order, dimensions), dtype.itemsize)

    def outcome(self, dtype: np.dtype[Any]) -> Outcome:
        """What the writer is told of a result of this type."""
        if not self._options.save:
            return Outcome(dtype)
        floats = dtype if dtype.kind == "f" else np.dtype("f4")
        return Outcome(dtype, tau=(tau_axes(self.stack.axes), np.promote_types(self._options.precision, floats)))

    def raw_datasets(self, outcome: Outcome) -> Datasets:
        """The arrays of a raw copy, whose planes lie one after another."""
        axes = self.stack.axes
        datasets = {"denoised": (planar(axes.counts, *axes.plane_shape), self.writer.stored_type(outcome.dtype))}
        if outcome.tau:
            datasets["tau"] = outcome.tau
        return datasets

    def raw_bytes(self, dtype: np.dtype[Any]) -> int:
        """Return the uncompressed size of the output's pixels."""
        datasets = self.raw_datasets(self.outcome(dtype)).values()
        return sum(math.prod(axes.shape) * each.itemsize for axes, each in datasets)

    def disk_bytes(self, is_direct: bool) -> int:
        """The most that it takes while it is being made, if nothing compresses. `is_direct` if it needs no raw copy."""
        copies = 1
        if not (self.is_in_place or is_direct):
            copies += 1
        if self.writer.storage is Storage.SEGMENTS and not self.writer.names:  # its bundles
            copies = 2
        return copies * self.raw_bytes(self.expected_dtype) + self.writer.copied_bytes()

    def not_kept(self, dtype: np.dtype[Any]) -> list[str]:
        """What the input says and this output does not."""
        kept = set(self.writer.kept(dtype))
        lost = [name for name in features.present_in(self.writer.description) if name not in kept]
        return list(dict.fromkeys(lost + self.writer.left_out()))

    def dry_run(self, dtype: np.dtype[Any], ranks: Ranks) -> str:
        """Collective: meet now what the library would refuse later. Returns a digest of all but pixels and report."""
        metadata = ""
        with self.drafting(ranks):
            if ranks.rank == 0:
                metadata = self.writer.dry_run(self.outcome(dtype))
        return ranks.share(metadata)

    @contextmanager
    def drafting(self, ranks: Ranks) -> Iterator[None]:
        """Collective: turn the errors of calls into the format's library into one refusal on all ranks."""
        with ranks.together(), self._refusals():
            yield

    @contextmanager
    def _refusals(self) -> Iterator[None]:
        with opening(self.target, "write"):
            try:
                yield
            except (InputError, OSError):
                raise
            except (ValueError, TypeError, KeyError, OverflowError, RuntimeError) as error:
                raise InputError(f"cannot write {self.target}: {error}") from error
