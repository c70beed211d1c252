"""What a run's output will be, worked out before any file is touched."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.blocks import Datasets
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.formats import output_format
from tvstokes_mpi.io.formats.base import Outcome
from tvstokes_mpi.io.image.axes import planar, tau_axes
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.ranks import Ranks


class Output:
    """The format, the type and the size of an output. Creating one refuses what the format cannot do.

    Solved pixels always go to a *stage*, a hidden file in which the planes lie one after another. Where the format
    has them that way too, the output `is_in_place`: the stage is the output itself, and needs only its name.
    """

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
    def may_widen(self) -> bool:
        """Whether floats may stand in for that type."""
        return self.writer.may_widen and self.stack.dtype.kind in "iu" and not self._options.output_dtype

    @property
    def is_in_place(self) -> bool:
        axes = self.stack.axes
        as_filed = [axis for axis in self.writer.order if axes.shape[axis] > 1]
        as_solved = [axis for axis in (*axes.others, axes.y, axes.x) if axes.shape[axis] > 1]
        return self.writer.is_contiguous and as_filed == as_solved

    def outcome(self, dtype: np.dtype[Any]) -> Outcome:
        """What the writer is told of a result of this type."""
        if not self._options.save:
            return Outcome(dtype)
        floats = dtype if dtype.kind == "f" else np.dtype("f4")
        return Outcome(dtype, tau=(tau_axes(self.stack.axes), np.promote_types(self._options.precision, floats)))

    def staged_datasets(self, outcome: Outcome) -> Datasets:
        """The arrays in the stage."""
        axes = self.stack.axes
        if not (self.is_in_place and self.writer.is_hdf5):
            axes = planar(axes.counts, *axes.plane_shape)
        datasets = {"denoised": (axes, self.writer.stored_type(outcome.dtype))}
        if outcome.tau:
            datasets["tau"] = outcome.tau
        return datasets

    def disk_bytes(self) -> int:
        """The most that the output takes while it is being made."""
        outcome = self.outcome(self.dtype or np.dtype(self._options.precision))
        staged = sum(math.prod(axes.shape) * dtype.itemsize for axes, dtype in self.staged_datasets(outcome).values())
        return staged if self.is_in_place else 2 * staged

    def not_kept(self, dtype: np.dtype[Any]) -> list[str]:
        """What the input says and this output does not."""
        kept = set(self.writer.kept(dtype))
        return [name for name in dict.fromkeys(self.stack.description.features()) if name not in kept]

    def rehearse(self, dtype: np.dtype[Any], ranks: Ranks) -> str:
        """Collective: meet now what the library would refuse later. Returns a digest of all but pixels and report."""
        metadata = ""
        with self.drafting(ranks):
            if ranks.rank == 0:
                metadata = self.writer.rehearse(self.outcome(dtype))
        return ranks.share(metadata)

    @contextmanager
    def drafting(self, ranks: Ranks) -> Iterator[None]:
        """Collective: for calls into the format's library, each of which has its own way to refuse."""
        with ranks.together(), opening(self.target, "write"):
            try:
                yield
            except (InputError, OSError):
                raise
            except (ValueError, TypeError, KeyError, OverflowError, RuntimeError) as error:
                raise InputError(f"cannot write {self.target}: {error}") from error
