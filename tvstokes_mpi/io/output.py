"""The output file. All ranks write planes into a hidden HDF5 file, which is then renamed, or converted."""

import math
import shutil
import uuid
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io import export, pictures
from tvstokes_mpi.io.blocks import Region, lay_out_file, open_own, write_block
from tvstokes_mpi.io.formats import opening, output_format, require
from tvstokes_mpi.io.paths import check_room, flush, locked_folder, partial_name, publish
from tvstokes_mpi.io.stack import Axes, Stack, Stored, planar, tau_axes
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Reader


class Output:
    """Creating one refuses what the format cannot do. Its methods are collective."""

    def __init__(self, target: Path, stack: Stack, options: Options, ranks: Ranks) -> None:
        self._target, self._stack, self._options, self._ranks = target, stack, options, ranks
        self._format = output_format(target)
        self._folder = partial_name(target)
        self._staged = self._folder / "planes.h5"
        self._regions: dict[str, Region] = {}
        self.token = ""  # tells a checkpoint whether the hidden file still holds its finished planes
        self.keep = False  # whether the hidden file must outlive this run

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
        self._renamed = self._format == "hdf5" and options.compression == "none" and stack.axes.is_planar

    def _datasets(self, dtype: np.dtype[Any]) -> dict[str, tuple[Axes, np.dtype[Any]]]:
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
        return sum(math.prod(axes.shape) * dtype.itemsize for axes, dtype in datasets) * (1 if self._renamed else 2)

    def claim(self, cleanup: ExitStack) -> None:
        """Take the hidden folder, until `cleanup` removes it."""
        with self._ranks.together():
            if self._ranks.rank == 0:
                cleanup.enter_context(locked_folder(self._target))
        self.keep = self._options.resume and self._staged.exists()
        cleanup.callback(self._discard)
        with self._ranks.together():
            reused = self._staged.stat().st_size if self._staged.exists() else 0
            check_room(self._folder.parent, self.disk_bytes() - reused, "the output")

    def _discard(self) -> None:
        if not self.keep:
            shutil.rmtree(self._folder, ignore_errors=True)

    def prepare(self, dtype: np.dtype[Any], token: str | None) -> bool:
        """Make the hidden file, unless the one that goes with `token` is still there. Returns whether it was."""
        with self._ranks.together(), opening(self._target, "write"):
            state = self._lay_out(self._datasets(dtype), token) if self._ranks.rank == 0 else ("", {})
        self.token, self._regions = self._ranks.share(state)
        self.keep = self.token == token
        return self.keep

    def _lay_out(
        self, datasets: dict[str, tuple[Axes, np.dtype[Any]]], token: str | None
    ) -> tuple[str, dict[str, Region]]:
        note = self._folder / "token"
        if note.exists() and self._staged.exists() and note.read_text() == f"{token} {datasets}":
            with open_own(self._staged, "r") as file:
                offsets = {name: file[name].id.get_offset() for name in datasets}
            return str(token), {name: Region(self._staged, name, *datasets[name], offsets[name]) for name in datasets}
        note.unlink(missing_ok=True)
        self._staged.unlink(missing_ok=True)
        regions, token = lay_out_file(self._staged, datasets), uuid.uuid4().hex
        note.write_text(f"{token} {datasets}")
        return token, regions

    def write(self, team: Ranks, name: str, plane: int, block: Box, read: Reader) -> None:
        """Collective over the `team` that holds a plane: write this rank's block of it."""
        write_block(team, self._regions[name], plane, block, read)

    def flush(self) -> None:
        """Wait until every rank's planes are on the disk."""
        flush(self._staged)
        self._ranks.barrier()

    def written(self, files: ExitStack) -> Stack:
        """The denoised planes, to read back."""
        axes = self._regions["denoised"].axes
        roles = "".join({axes.y: "Y", axes.x: "X"}.get(axis, "Z") for axis in range(len(axes.shape)))
        return Stack(Stored(files.enter_context(open_own(self._staged, "r"))["denoised"], str(self._target), roles))

    def finish(self, report: dict[str, Any]) -> None:
        """Give the output its final form and its name."""
        self._ranks.barrier()
        finished = self._staged if self._renamed else self._folder / f"finished{self._target.suffix}"
        if not self._renamed:
            export.convert(self._ranks, self._staged, finished, self._format, self._stack, self._options, report)
        with self._ranks.together(), opening(self._target, "write"):
            if self._ranks.rank == 0:
                if self._format == "hdf5":
                    export.describe(finished, self._target, self._stack, report)
                self._publish(finished)
        self.keep = False

    def _publish(self, finished: Path) -> None:
        try:
            publish(finished, self._target, self._options.overwrite)
        except FileExistsError:
            spare = self._target.with_stem(f"{self._target.stem}-{self.token[:8]}")
            publish(finished, spare, replace=False)
            raise InputError(
                f"{self._target} was created while this run was working; the result is in {spare}"
            ) from None
