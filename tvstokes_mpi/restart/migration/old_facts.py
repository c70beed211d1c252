"""Holding a job against what a checkpoint of format 1 or 2 recorded, and against what its stage shows."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.formats import input_format
from tvstokes_mpi.io.formats.hdf5 import meaning
from tvstokes_mpi.io.image.description import Description
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.io.writing.publishing import partial_name
from tvstokes_mpi.io.writing.stages import stages_in
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.planning.pieces import piece_shape, weights_of
from tvstokes_mpi.planning.tile_settings import TilePlan, largest_block, reach_of
from tvstokes_mpi.planning.tiling import margins
from tvstokes_mpi.restart.checkpoint_file import open_own
from tvstokes_mpi.restart.job import Fact, Job, Topic, option_fact, output_type_fact, pixels_fact, solve_fact
from tvstokes_mpi.restart.state import Checkpoint

_SPACING_TOLERANCE = 1e-3  # formats round it


@dataclass(frozen=True)
class OldJob:
    """All that those formats say of their job."""

    options: dict[str, Any]  # some of them, with tuples as text
    shape: tuple[int, ...]  # planes, rows and columns
    data_range: float  # which follows from the type
    pixels: str | None


@dataclass(frozen=True)
class _OldStage:
    dtype: np.dtype[Any]
    description: Description


def comparable(old: OldJob, header: Checkpoint, job: Job, output: Output) -> tuple[list[Fact], list[Fact]]:
    """The facts that can be known of the old job, and the same of this one."""
    stack = output.stack
    then = [option_fact(name, value) for name, value in old.options.items()]
    then.append(option_fact("noise_from", None))
    then.append(solve_fact(header.tiles is not None))
    now = list(job.facts())
    if old.pixels:
        then.append(pixels_fact(old.pixels))

    pairs = [
        ("the number and size of the planes", old.shape, (stack.axes.count, *stack.shape)),
        ("the range of the input's type", old.data_range, stack.data_range),
    ]
    if header.tiles:
        pairs += _of_tiles(header.tiles, stack, job.options)
    if stage := _read_stage(partial_name(output.target)):
        then.append(output_type_fact(stage.dtype.name))
        if job.options.volume and not job.options.spacing:
            pairs += _changed_spacings(stage.description, stack.description)
    for name, old_value, new_value in pairs:
        then.append(Fact(Topic.INPUT, name, str(old_value)))
        now.append(Fact(Topic.INPUT, name, str(new_value)))
    return then, now


def _of_tiles(tiles: TilePlan, stack: Stack, options: Options) -> Iterator[tuple[str, Any, Any]]:
    yield "the shape that is cut into tiles", tiles.tiling.shape, piece_shape(stack)
    block = largest_block(tiles.settings) if options.refine else 0
    margin = margins(reach_of(tiles.settings), weights_of(stack, options), block)
    yield "the tiles' margin, which follows from the voxel size,", tiles.tiling.margin, margin


def _changed_spacings(staged: Description, given: Description) -> Iterator[tuple[str, Any, Any]]:
    old_sizes = {axis.role: axis.metres for axis in staged.axes}
    for axis in given.axes:
        old = old_sizes.get(axis.role)
        if old and axis.metres and not math.isclose(old, axis.metres, rel_tol=_SPACING_TOLERANCE):
            yield f"the spacing along {axis.role}", f"{old:.4g} m", f"{axis.metres:.4g} m"


def has_readable_stage(folder: Path) -> bool:
    """Whether the type of the pixels in this hidden folder could be checked."""
    return _read_stage(folder) is not None


def _read_stage(folder: Path) -> _OldStage | None:
    """A stage is a file of the output's format, or HDF5, or a folder of slices."""
    for path in stages_in(folder):
        with suppress(InputError), reading(path):
            return _describe(min(path.iterdir()) if path.is_dir() else path)
    return None


def _describe(path: Path) -> _OldStage:
    if h5py.is_hdf5(path):
        with open_own(path) as file:
            about, _ = meaning.describe(file, file["denoised"], "/denoised", rules=1)
            return _OldStage(file["denoised"].dtype, about)
    with ExitStack() as files:
        stored = input_format(path).open(path, Options(), files)
        return _OldStage(np.dtype(stored.array.dtype), stored.description)
