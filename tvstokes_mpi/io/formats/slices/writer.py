"""Writing a folder with one TIFF file for each slice."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.codec import Codec
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.failures import require
from tvstokes_mpi.io.formats.base import Outcome, Writer
from tvstokes_mpi.io.formats.slices.names import is_one_series, is_slice, natural_order
from tvstokes_mpi.io.formats.tiff.meaning import Native
from tvstokes_mpi.io.formats.tiff.writer import TiffWriter
from tvstokes_mpi.io.image import features
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.workspace import Array


class SlicesWriter(Writer):
    """Names the slices, and has a `TiffWriter` lay out each of them."""

    is_folder = True
    compresses = True

    def __init__(self, target: Path, stack: Stack, options: Options) -> None:
        super().__init__(target, stack, options)
        about = self.description
        sizes = stack.axes.shape
        names = about.native.names if isinstance(about.native, Native) else ()
        self._is_from_slices = bool(names)
        along = 0
        if not self._is_from_slices:
            along = next((n for n, size in enumerate(sizes) if size > 1), 0)
        if about.roles[along] in "YXS":
            raise InputError(
                f"cannot write {target} as a folder of slices: the first axis of {stack.name} does not count slices. "
                "For a single file, give a name with an ending, such as .tif or .h5"
            )
        numbered = tuple(f"slice_{n:0{max(len(str(sizes[along] - 1)), 4)}}.tif" for n in range(sizes[along]))
        self.names = names if len(set(names)) == sizes[along] else numbered
        self._each = TiffWriter(target / self.names[0], stack, options, list(range(along + 1, len(sizes))))
        self.order = [along, *self._each.order]
        self.dtype = self._each.dtype
        self.may_widen = self._each.may_widen
        self.storage = self._each.storage

    def kept(self, dtype: np.dtype[Any]) -> Iterator[str]:
        kept = list(self._each.kept(dtype))
        if self.description.roles[self.order[0]] in "TC":
            kept.remove(features.AXIS_KINDS)
        if self._is_from_slices:
            kept.append(features.SLICE_SPACING)
        yield from kept

    def lay_out(self, outcome: Outcome) -> tuple[Draft, dict[str, int]]:
        return self._each.lay_out(outcome)

    def dry_run(self, outcome: Outcome) -> str:
        return self._each.dry_run(outcome)

    def codecs(self, outcome: Outcome) -> dict[str, Codec]:
        """Return the codec, which treats the slices as further pages."""
        pages = self._each.packing.pages(outcome.dtype)
        samples = None if pages.samples is None else pages.samples + 1
        return {"denoised": replace(pages, shape=self.shape, samples=samples)}

    def tabulate(self, outcome: Outcome, sizes: dict[str, Array]) -> tuple[Draft, dict[str, Array]]:
        return self._each.tabulate(outcome, sizes)

    def segments_in(self, path: Path) -> list[tuple[int, int]]:
        return self._each.segments_in(path)

    def is_one_image(self, folder: Path) -> bool:
        """Return whether a folder is one numbered series, or an output of ours, whose names are those of its input."""
        paths = sorted(folder.iterdir(), key=natural_order)
        if not all(path.is_file() and is_slice(path) for path in paths):
            return False
        tifffile = require("tifffile", f"writing {folder}")
        forms, descriptions = set(), set()
        try:
            for path in paths:
                with tifffile.TiffFile(path) as file:
                    forms.add((len(file.pages), file.pages[0].shape, file.pages[0].dtype))
                    descriptions.add(file.pages[0].description)
        except Exception:  # what cannot be read is not known to be a slice
            return False
        if len(forms) > 1:
            return False
        is_ours = len(descriptions) == 1 and "tvstokes_mpi_version" in descriptions.pop()
        if len(paths) == 1:  # more likely a result that is kept in a folder, unless this run would make the same name
            return is_ours and self.names == (paths[0].name,)
        return is_ours or is_one_series(paths)
