"""A folder or a pattern of TIFF files, each a slice of one stack."""

import glob
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.disk.packing import Destination, FolderPacker
from tvstokes_mpi.io.disk.staged import Staged
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.formats import tiff
from tvstokes_mpi.io.formats.base import Format, Outcome, Writer
from tvstokes_mpi.io.formats.tiff import geo
from tvstokes_mpi.io.formats.tiff.meaning import Native
from tvstokes_mpi.io.formats.tiff.reader import open_image
from tvstokes_mpi.io.formats.tiff.writer import TiffWriter
from tvstokes_mpi.io.image.description import Axis
from tvstokes_mpi.io.image.raw import Computed
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.ranks import Ranks

_NUMBER = re.compile(r"(\d+)")


def is_pattern(path: Path) -> bool:
    return bool(re.search(r"[*?[]", str(path))) and not path.exists()


def _is_slice(path: Path) -> bool:
    return not path.name.startswith(".") and path.suffix.lower() in tiff.FORMAT.endings


def _natural(path: Path) -> list[Any]:
    return [[int(part) if n % 2 else part.lower() for n, part in enumerate(_NUMBER.split(str(path)))], str(path)]


def _irregularity(paths: list[Path]) -> str | None:
    """A name that is unlike the others, or a gap in their numbers."""
    templates = [_NUMBER.sub("#", str(path).lower()) for path in paths]
    (usual, count), *others = Counter(templates).most_common()
    if others:
        odd = next(path for path, template in zip(paths, templates, strict=True) if template != usual)
        return f"{odd.name} is not named like {paths[templates.index(usual)].name}" if count > 1 else None
    fields = list(zip(*([int(each) for each in _NUMBER.findall(str(path))] for path in paths), strict=True))
    varying = [field for field in fields if len(set(field)) > 1]
    counter = next((field for field in varying if len(set(field)) == len(paths)), None)
    for field in [counter] if counter else varying:
        numbers = sorted(set(field))
        steps = Counter(b - a for a, b in itertools.pairwise(numbers))
        for a, b in itertools.pairwise(numbers):
            if b - a != min(steps) and (min(steps) == 1 or 2 * steps[min(steps)] >= steps.total()):
                before, after = (paths[field.index(each)].name for each in (a, b))
                return f"number {a + min(steps)} is missing, between {before} and {after}"
    if not counter and len(varying) > 1 and (absent := math.prod(len(set(field)) for field in varying) - len(paths)):
        present = set(zip(*varying, strict=True))
        first = next(each for each in itertools.product(*(sorted(set(f)) for f in varying)) if each not in present)
        return f"{absent} are missing, the first with the numbers {', '.join(map(str, first))}"
    return None


class _Slices:
    """Each is opened and compared with the first when it is read, so that no rank opens them all."""

    def __init__(self, paths: list[Path], first: Stored, files: ExitStack) -> None:
        self.shape, self.dtype = (len(paths), *first.array.shape), np.dtype(first.array.dtype).newbyteorder("=")
        self._paths, self._traits = paths, _traits(first)
        self._open, self._number, self._array = files.enter_context(ExitStack()), 0, first.array

    def __getitem__(self, index: tuple[Any, ...]) -> Any:
        if isinstance(index[0], slice):
            return np.array([self[(n, *index[1:])] for n in range(self.shape[0])[index[0]]])
        with reading(path := self._paths[index[0]]):
            if index[0] != self._number:
                self._open.close()
                self._number, stored = -1, open_image(path, None, self._open)
                for name, value in _traits(stored).items():
                    if value != self._traits[name]:
                        shown = f", {value} against {self._traits[name]}" * (len(value) < 40)
                        raise InputError(f"the slice {path} differs from {self._paths[0].name} in its {name}{shown}")
                self._number, self._array = index[0], stored.array
            return np.asarray(self._array[index[1:]], self.dtype)


def _traits(stored: Stored) -> dict[str, str]:
    about = stored.description
    return {
        "shape": str(stored.array.shape),
        "type": np.dtype(stored.array.dtype).name,
        "colours": about.colour or "grey",
        "missing value": str(about.markers.values),
        "georeferencing": repr([tag for tag in about.native.tags if tag[0] in geo.TAGS[:-1]]).ljust(40),
        "mask": str(stored.mask is not None),
    }


def _open(path: Path, options: Options, files: ExitStack) -> Stored:
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))  # noqa: PTH207 (it may be absolute)
    paths = sorted(filter(_is_slice, found), key=_natural)
    if not paths:
        raise InputError(f"the folder {path} has no TIFF slices" if path.is_dir() else f"no TIFF file matches {path}")
    first = open_image(paths[0], None, files)
    if len(first.files) > 1:  # OME's metadata says how the files belong together
        return first
    if first.mask is not None:
        raise InputError(f"{paths[0]} has a mask, which a slice cannot have; denoise the files one by one")
    if (odd := _irregularity(paths)) and path.is_dir():
        raise InputError(
            f"in {path}, {odd}; to go on all the same, give a pattern, such as '{path}/*{paths[0].suffix}'"
        )
    about = first.description
    about.axes, about.native.names = (Axis(), *about.axes), tuple(each.name for each in paths)
    about.native.ome = None  # it places the first slice alone
    if about.native.imagej and about.native.imagej.get("spacing") and len(about.axes) == 3:
        about.axes = (Axis("Z").spaced(about.native.imagej["spacing"], about.axes[-1].unit), *about.axes[1:])
    array, chunks = _Slices(paths, first, files), first.chunks and (1, *first.chunks)
    notes = [f"in {path}, {odd}"] if odd else []
    return Stored(
        array, str(path), about, chunks, first.resident, files=paths, is_encoded=first.is_encoded, cautions=notes
    )


class _Writer(Writer):
    is_folder = compresses = True

    def __init__(self, target: Path, stack: Stack, options: Options) -> None:
        super().__init__(target, stack, options)
        about, sizes = self.description, stack.axes.shape
        names = about.native.names if isinstance(about.native, Native) else ()
        self._is_from_slices = bool(names)
        along = 0 if names else next((n for n, size in enumerate(sizes) if size > 1), 0)
        if about.roles[along] in "YXS":
            raise InputError(
                f"cannot write {target} as a folder of slices: the first axis of {stack.name} does not count slices. "
                "A file's name must end in .h5, .nxs, .nc, .tif, .zarr, .mrc, .png or .npy"
            )
        numbered = tuple(f"slice_{n:0{max(len(str(sizes[along] - 1)), 4)}}.tif" for n in range(sizes[along]))
        self.names = names if len(set(names)) == sizes[along] else numbered
        self._each = TiffWriter(target / self.names[0], stack, options, list(range(along + 1, len(sizes))))
        self.order = [along, *self._each.order]
        self.dtype, self.may_widen, self.is_contiguous = (
            self._each.dtype,
            self._each.may_widen,
            self._each.is_contiguous,
        )

    def kept(self, dtype: np.dtype[Any]) -> Iterator[str]:
        kept = list(self._each.kept(dtype))
        if self.description.roles[self.order[0]] in "TC":
            kept.remove("the kinds of the axes")
        yield from kept + ["the slice spacing"] * self._is_from_slices

    def lay_out(self, outcome: Outcome) -> tuple[Draft, dict[str, int]]:
        return self._each.lay_out(outcome)

    def rehearse(self, outcome: Outcome) -> None:
        self._each.rehearse(outcome)

    def pack(self, destination: Destination, arrays: dict[str, Staged], outcome: Outcome) -> None:
        image, folder = arrays["denoised"], FolderPacker(destination)

        def write(n: int) -> None:
            plane = Computed(image.shape[1:], image.dtype, lambda index: image[(n, *index)])
            self._each.pack_file(
                replace(destination, ranks=Ranks(), path=destination.path / self.names[n]), plane, outcome
            )

        folder.deal(range(len(self.names)), write)
        folder.close()

    def is_replaceable(self, folder: Path) -> bool:
        return all(path.is_file() and _is_slice(path) for path in folder.iterdir())


FORMAT = Format("a folder of slices", (), lambda path, start: not start, _open, _Writer)
