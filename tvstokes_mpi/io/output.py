"""The output file. All ranks write planes into a hidden HDF5 file, which is then completed, or converted."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io import blocks, export, pictures
from tvstokes_mpi.io.blocks import Datasets, Region
from tvstokes_mpi.io.claim import Claim
from tvstokes_mpi.io.formats import opening, output_format, require
from tvstokes_mpi.io.npy import RawArray
from tvstokes_mpi.io.packing import Packer
from tvstokes_mpi.io.room import reserve
from tvstokes_mpi.io.stack import Stack, Stored, planar, tau_axes
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Reader

Digests = dict[int, list[int]]  # by plane: the image's, then those of tau
Heed = Callable[[], None]


class Output:
    """Creating one refuses what the format cannot do. Methods that work on its files are collective."""

    def __init__(self, target: Path, stack: Stack, options: Options, ranks: Ranks) -> None:
        self._target, self._stack, self._options, self._ranks = target, stack, options, ranks
        self._format = output_format(target)
        self._regions: dict[str, Region] = {}

        is_picture = self._format in ("tiff", "png")
        chosen = options.output_dtype or (stack.dtype if is_picture else None)
        self.dtype = None if chosen is None else np.dtype(chosen)
        plain = self._format == "tiff" and not (stack.is_rgb or stack.stored.alpha)
        self.may_widen = plain and stack.dtype.kind in "iu" and not options.output_dtype  # to floats
        for given, flag in ((options.save, "--save tau"), (options.compression != "none", "--compression")):
            if given and self._format != "hdf5":
                raise InputError(f"{flag} needs an HDF5 output, and {target} is not one")
        if self._format == "tiff":
            require("tifffile", f"writing {target}")
        if self._format == "png":
            pictures.check_png(stack.axes, np.dtype(chosen))
        self._in_place = self._format == "hdf5" and options.compression == "none" and stack.axes.is_planar

    def _datasets(self, dtype: np.dtype[Any]) -> Datasets:
        axes = self._stack.axes
        datasets = {"denoised": (axes if axes.is_planar else planar(axes.counts, *axes.plane_shape), dtype)}
        if self._options.save:
            datasets["tau"] = (
                tau_axes(axes),
                np.promote_types(self._options.precision, dtype if dtype.kind == "f" else "f4"),
            )
        return datasets

    def disk_bytes(self) -> int:
        """The most that the output takes while it is being made."""
        datasets = self._datasets(self.dtype or np.dtype(self._options.precision)).values()
        return sum(math.prod(axes.shape) * dtype.itemsize for axes, dtype in datasets) * (1 if self._in_place else 2)

    def held_bytes(self) -> int:
        """What an earlier run's hidden files take, which this one reuses or frees."""
        return sum(path.stat().st_blocks * 512 for path in self.claim.folder.iterdir())

    def take(self, cleanup: ExitStack) -> None:
        """Claim the hidden folder."""
        self.claim = Claim(self._target, "output", self._ranks, cleanup)
        self._staged = self.claim.file("staged", ".h5")

    def prepare(self, dtype: np.dtype[Any], earlier: Digests, spared: tuple[str, ...], heed: Heed) -> set[int]:
        """Make the hidden file, and return those of the `earlier` planes that it holds already.

        Whatever else is in the folder goes, but for the `spared` names.
        """
        ranks, datasets = self._ranks, self._datasets(dtype)
        draft, offsets = blocks.lay_out(datasets)
        self._regions = {n: Region(self._staged, self._target, n, *datasets[n], offsets[n]) for n in datasets}
        with ranks.together(), opening(self._target, "write"):
            if ranks.rank == 0:
                self.claim.confirm()
                for path in self.claim.folder.glob("staged-*") if earlier else ():
                    # One with a second name has been published, and is never written to again.
                    if path.stat().st_nlink == 1 and path.stat().st_size >= draft.size:
                        path.replace(self._staged)
                self.claim.clear(self._staged.name, *spared)
        if not (reused := ranks.share(ranks.rank == 0 and self._staged.exists())):
            reserve(ranks, self._staged, self._target, draft.size, surely=True)
        with ranks.together(), opening(self._target, "write"):
            if ranks.rank == 0:
                draft.save(self._staged, ranks.size > 1)
        return set(earlier) - self._spoilt(earlier, heed) if reused else set()

    def write(self, team: Ranks, name: str, plane: int, block: Box, read: Reader) -> int:
        """Collective over the `team` that holds a plane: write this rank's block of it, and return its digest."""
        return blocks.write_block(team, self._regions[name], plane, block, read, self._ranks.size > 1)

    def copy(self, datasets: Any, plane: int) -> list[int]:
        """On one rank: write a plane and its tau from `datasets` like the hidden file's. Returns the digests."""

        def copied(name: str, n: int) -> int:
            axes, dataset = self._regions[name].axes, datasets[name]
            if (dataset.shape, dataset.dtype) != (axes.shape, self._regions[name].dtype):
                raise KeyError(name)
            return self.write(
                Ranks(), name, n, Box.of(axes.plane_shape), lambda box: dataset[axes.index(n, *box.slices)]
            )

        return [copied("denoised", plane), *(copied("tau", 2 * plane + n) for n in range(2) if self._options.save)]

    def is_staged(self) -> bool:
        """Whether the hidden file is still there."""
        return self._staged.exists()

    def flush(self) -> None:
        """Wait until every rank's planes are on the disk."""
        blocks.settle(self._ranks, self._staged, self._target)

    def _spoilt(self, meant: Digests, heed: Heed) -> set[int]:
        """The planes that are not on the disk as they were meant."""
        self.flush()
        planes = sorted(meant)
        found = [[each] for each in blocks.stored_digests(self._ranks, self._regions["denoised"], planes, heed)]
        if "tau" in self._regions:
            both = [2 * plane + n for plane in planes for n in range(2)]
            for n, each in enumerate(blocks.stored_digests(self._ranks, self._regions["tau"], both, heed)):
                found[n // 2].append(each)
        return {plane for plane, digests in zip(planes, found, strict=True) if digests != meant[plane]}

    def _array(self, name: str) -> RawArray:
        region = self._regions[name]
        return RawArray(region.path, region.offset, region.axes.shape, region.dtype)

    def written(self) -> Stack:
        """The denoised planes, to read back."""
        axes = self._regions["denoised"].axes
        roles = "".join({axes.y: "Y", axes.x: "X"}.get(axis, "Z") for axis in range(len(axes.shape)))
        return Stack(Stored(self._array("denoised"), str(self._target), roles))

    def complete(self, report: dict[str, Any], meant: Digests, heed: Heed) -> Path:
        """Give the output its final form, check it against what was `meant`, and return its hidden name."""
        ranks, target = self._ranks, self._target
        with ranks.together(), opening(target, "write"):
            if ranks.rank == 0 and self._in_place:
                self.claim.confirm()
                datasets = self._datasets(self._regions["denoised"].dtype)
                draft, _ = blocks.lay_out(datasets, lambda file: export.describe(file, target, self._stack, report))
                draft.save(self._staged, ranks.size > 1)
        if spoilt := self._spoilt(meant, heed):
            which = f"{len(spoilt)} of its {len(meant)} planes do" if len(meant) > 1 else "it does"
            raise InputError(f"cannot write {target}: {which} not read back as written, so the disk has lost data")
        if self._in_place:
            return self._staged
        finished = self.claim.file("finished", target.suffix)
        try:
            arrays = {name: self._array(name) for name in self._regions}
            export.convert(Packer(ranks, finished, target, heed), arrays, target, self._stack, self._options, report)
        except BaseException:
            finished.unlink(missing_ok=True)
            raise
        return finished
