"""The output. The ranks write each plane into a hidden file: the output itself if its format allows, else a stage."""

import math
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk import blocks
from tvstokes_mpi.io.disk.blocks import Datasets, Region
from tvstokes_mpi.io.disk.digest import MODULUS, digest, joined
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.disk.packing import Destination, FolderPacker
from tvstokes_mpi.io.disk.room import reserve
from tvstokes_mpi.io.disk.staged import Staged
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.formats import output_format
from tvstokes_mpi.io.formats.base import Outcome
from tvstokes_mpi.io.image.axes import planar, tau_axes
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.io.writing.claim import Claim
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Reader

Digests = dict[int, list[int]]  # by plane or tile: the image's, then those of tau
Place = Callable[[int], tuple[Sequence[int], Box]]
SignalCheck = Callable[[], None]


class Output:
    """Creating one refuses what the format cannot do. Methods that work on its files are collective."""

    def __init__(self, target: Path, stack: Stack, options: Options, ranks: Ranks, is_folder: bool = False) -> None:
        self._target, self._stack, self._options, self._ranks = target, stack, options, ranks
        kind = output_format(target, is_folder)
        if options.save and not kind.is_hdf5:
            raise InputError(f"--save tau needs an HDF5 output, and {target} is not one")
        if options.compression == "gzip" and not kind.compresses:
            raise InputError(f"--compression needs an HDF5, TIFF or Zarr output, and {target} is not one")
        self.writer = writer = kind(target, stack, options)
        self.dtype = np.dtype(options.output_dtype) if options.output_dtype else writer.dtype
        self.may_widen = writer.may_widen and stack.dtype.kind in "iu" and not options.output_dtype  # to floats

        axes = stack.axes
        filed, solved = (
            [n for n in order if axes.shape[n] > 1] for order in (writer.order, [*axes.others, axes.y, axes.x])
        )
        self._in_place = writer.is_contiguous and filed == solved
        self._names = writer.names if self._in_place else ()  # of its files, if the hidden one is a folder
        self.place: Place | None = None  # of each tile, in a tiled run
        self._regions: dict[str, Region] = {}
        self._unflushed: set[Path] = set()

    def _outcome(self, dtype: np.dtype[Any]) -> Outcome:
        field = np.promote_types(self._options.precision, dtype if dtype.kind == "f" else "f4")
        return Outcome(dtype, (tau_axes(self._stack.axes), field) if self._options.save else None)

    def _datasets(self, outcome: Outcome) -> Datasets:
        axes = self._stack.axes
        axes = axes if self._in_place and self.writer.is_hdf5 else planar(axes.counts, *axes.plane_shape)
        return {"denoised": (axes, self.writer.stored_type(outcome.dtype))} | (
            {"tau": outcome.tau} if outcome.tau else {}
        )

    def disk_bytes(self) -> int:
        """The most that the output takes while it is being made."""
        datasets = self._datasets(self._outcome(self.dtype or np.dtype(self._options.precision))).values()
        return sum(math.prod(axes.shape) * dtype.itemsize for axes, dtype in datasets) * (1 if self._in_place else 2)

    def held_bytes(self) -> int:
        """What an earlier run's hidden files take, which this one reuses or frees."""
        return sum(path.stat().st_blocks * 512 for path in self.claim.folder.rglob("*"))

    def not_kept(self, dtype: np.dtype[Any]) -> list[str]:
        """What the input says and this output does not."""
        kept = set(self.writer.kept(dtype))
        return [name for name in dict.fromkeys(self._stack.description.features()) if name not in kept]

    def take(self, cleanup: ExitStack) -> None:
        """Claim the hidden folder."""
        self.claim = Claim(self._target, "output", self._ranks, cleanup)
        self._staged = self.claim.file("staged", ".folder" if self._names else ".file")

    @contextmanager
    def _drafting(self) -> Iterator[None]:
        """Each library has its own way to refuse."""
        with self._ranks.together(), opening(self._target, "write"):
            try:
                yield
            except (InputError, OSError):
                raise
            except (ValueError, TypeError, KeyError, OverflowError, RuntimeError) as error:
                raise InputError(f"cannot write {self._target}: {error}") from error

    def _lay_out(self, outcome: Outcome) -> tuple[Draft, dict[str, int], int]:
        """The draft, on the ranks that will save it; and on all the offsets and the file's size."""
        draft, offsets = Draft(), dict[str, int]()
        with self._drafting():
            if self._ranks.rank == 0 or self._names:
                self.claim.confirm()
                draft, offsets = (
                    self.writer.lay_out(outcome) if self._in_place else blocks.lay_out(self._datasets(outcome))
                )
        return draft, *self._ranks.share((offsets, draft.size))

    def _each_file(self, work: Callable[[Path], None], check_for_signal: SignalCheck) -> None:
        """Rank 0 takes a single file, and the ranks share those of a folder."""
        folder = FolderPacker(
            Destination(self._ranks, self._staged, self._target, check_for_signal), create=bool(self._names)
        )
        folder.deal([self._staged / name for name in self._names] or [self._staged], work)

    def prepare(
        self, dtype: np.dtype[Any], earlier: Digests, spared: tuple[str, ...], check_for_signal: SignalCheck
    ) -> set[int]:
        """Make the hidden file, and return those of the `earlier` planes that it holds already.

        Whatever else is in the folder goes, but for the `spared` names.
        """
        ranks, staged, target, self._planned = self._ranks, self._staged, self._target, self._outcome(dtype)
        with self._drafting():
            if ranks.rank == 0 and not self._in_place:
                self.writer.rehearse(self._planned)
        draft, offsets, size = self._lay_out(self._planned)
        is_hdf5 = self.writer.is_hdf5 or not self._in_place
        self._regions = {
            name: Region(staged, target, name * is_hdf5, *dataset, offsets[name], self._names)
            for name, dataset in self._datasets(self._planned).items()
        }
        with ranks.together(), opening(target, "write"):
            if ranks.rank == 0:
                for path in self.claim.folder.glob(f"staged-*{staged.suffix}") if earlier else ():
                    # A file with a second name has been published, and is never written to again.
                    if self._names or (path.stat().st_nlink == 1 and path.stat().st_size >= size):
                        path.replace(staged)
                self.claim.clear(staged.name, *spared)
        if not (reused := ranks.share(ranks.rank == 0 and staged.exists())) and not self._names:
            reserve(ranks, staged, target, size, surely=True)

        def lay_out(path: Path) -> None:
            if not path.exists():
                reserve(Ranks(), path, target, size, surely=True)
            draft.save(path, ranks.size > 1)

        self._each_file(lay_out, check_for_signal)
        return set(earlier) - self._spoilt(earlier, check_for_signal) if reused else set()

    def write(self, team: Ranks, name: str, plane: int, block: Box, read: Reader) -> int:
        """Collective over the `team` that holds a plane: write this rank's block of it, and return its digest."""
        self._unflushed.add(self._regions[name].file(plane))
        return blocks.write_block(team, self._regions[name], plane, block, read, self._ranks.size > 1)

    def write_tile(self, box: Box, planes: Iterable[tuple[int, Reader]]) -> int:
        """On one rank: write the same box of some planes, and return one digest for all."""
        return joined((plane, self.write(Ranks(), "denoised", plane, box, read)) for plane, read in planes)

    def copy(self, datasets: Any, plane: int) -> list[int]:
        """On one rank: write a plane and its tau from `datasets` that hold them last. Returns the digests."""

        def copied(name: str, n: int) -> int:
            region, dataset = self._regions[name], datasets[name]
            axes = self._stack.axes if name == "denoised" and dataset.shape == self._stack.axes.shape else region.axes
            if (dataset.shape, dataset.dtype) != (axes.shape, region.dtype):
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
        blocks.flush_all(self._ranks, self._unflushed if self._names else [self._staged], self._target)
        self._unflushed = set()

    def _spoilt(self, meant: Digests, check_for_signal: SignalCheck) -> set[int]:
        """The planes or tiles that are not on the disk as they were meant."""
        self.flush()
        if self.place:
            return self._spoilt_tiles(self.place, meant, check_for_signal)
        planes = sorted(meant)
        found = [
            [each] for each in blocks.stored_digests(self._ranks, self._regions["denoised"], planes, check_for_signal)
        ]
        if "tau" in self._regions:
            both = [2 * plane + n for plane in planes for n in range(2)]
            for n, each in enumerate(blocks.stored_digests(self._ranks, self._regions["tau"], both, check_for_signal)):
                found[n // 2].append(each)
        return {plane for plane, digests in zip(planes, found, strict=True) if digests != meant[plane]}

    def _spoilt_tiles(self, place: Place, meant: Digests, check_for_signal: SignalCheck) -> set[int]:
        """Reading whole planes is quicker, and shows whether all tiles are sound."""
        ranks, region, every = self._ranks, self._regions["denoised"], range(self._stack.axes.count)
        places = {tile: place(tile) for tile in meant}
        if sum(len(planes) * math.prod(box.shape) for planes, box in places.values()) == math.prod(
            self._stack.axes.shape
        ):
            whole = joined(enumerate(blocks.stored_digests(ranks, region, every, check_for_signal)))
            if whole == sum(digests[0] for digests in meant.values()) % MODULUS:
                return set()
        spoilt = []
        with ranks.together(naming=True), opening(self._target, "read back"):
            for tile in sorted(meant)[ranks.rank :: ranks.size]:
                check_for_signal()
                planes, box = places[tile]
                if [joined((n, digest(region.read(n, part), part)) for n in planes for part in box.tiles())] != meant[
                    tile
                ]:
                    spoilt.append(tile)
        return {tile for part in ranks.collect(spoilt) for tile in part}

    def written(self) -> Stack:
        """The denoised planes, to read back."""
        axes = self._stack.axes
        array = Staged(self._regions["denoised"], axes, range(len(axes.shape)))
        return Stack(Stored(array, str(self._target), self._stack.description, mask=self._stack.stored.mask), axes=axes)

    def complete(self, report: dict[str, Any], meant: Digests, check_for_signal: SignalCheck) -> Path:
        """Give the output its final form, check it against what was `meant`, and return its hidden name."""
        ranks, target, outcome = self._ranks, self._target, replace(self._planned, report=report)
        arrays = {"denoised": Staged(self._regions["denoised"], self._stack.axes, self.writer.order)}
        if outcome.tau:
            arrays["tau"] = Staged(self._regions["tau"], outcome.tau[0], range(len(outcome.tau[0].shape)))
        if self.writer.needs_statistics:
            self.flush()
            outcome.statistics = arrays["denoised"].statistics(ranks, self._stack.description.markers)
        if self._in_place:
            draft, offsets, _ = self._lay_out(outcome)
            if any(offsets[name] != region.offset for name, region in self._regions.items()):
                raise RuntimeError(f"the pixels of {target} have moved in its final layout")
            self._each_file(lambda path: draft.save(path, ranks.size > 1), check_for_signal)
        if spoilt := self._spoilt(meant, check_for_signal):
            which = (
                f"{len(spoilt)} of its {len(meant)} {'tiles' if self.place else 'planes'} do"
                if len(meant) > 1
                else "it does"
            )
            raise InputError(f"cannot write {target}: {which} not read back as written, so the disk has lost data")
        if self._in_place:
            return self._staged
        finished = self.claim.file("finished")
        try:
            self.writer.pack(Destination(ranks, finished, target, check_for_signal), arrays, outcome)
        except BaseException:
            shutil.rmtree(finished, ignore_errors=True) if self.writer.is_folder else finished.unlink(missing_ok=True)
            raise
        return finished
