"""The hidden files into which solved pixels are written, one module for each way in which formats store them."""

from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk.passes import Passes
from tvstokes_mpi.io.formats.base import Storage
from tvstokes_mpi.io.image.regions import Sizes
from tvstokes_mpi.io.writing.claim import Claim
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.io.writing.stages.base import Stage, StageSettings
from tvstokes_mpi.io.writing.stages.chunk_files import ChunkFileStage
from tvstokes_mpi.io.writing.stages.plain import PlainStage
from tvstokes_mpi.io.writing.stages.segments import SegmentStage
from tvstokes_mpi.io.writing.stages.slices import SliceStage

STAGED = "staged"  # the stem of the name of the stage that is solved into
ENCODED = "encoded"  # and of the one that a raw copy is encoded into


def stages_in(folder: Path) -> list[Path]:
    """The stages that runs have solved into, in an output's hidden folder."""
    return sorted(folder.glob(f"{STAGED}-*"))


def raw_copy(output: Output, dtype: np.dtype[Any], claim: Claim, passes: Passes) -> PlainStage:
    """Collective: a stage that takes any box of any plane, and is encoded into another once it is full."""
    return PlainStage(StageSettings(output, output.outcome(dtype), claim, passes, STAGED), is_raw_copy=True)


def direct_stage(
    output: Output, dtype: np.dtype[Any], claim: Claim, passes: Passes, stem: str, core: Sizes | None = None
) -> Stage:
    """Collective: a stage that becomes the output. `core` is that of the tiles that are written into it, if any."""
    settings = StageSettings(output, output.outcome(dtype), claim, passes, stem)
    writer = output.writer
    if writer.storage is Storage.PLAIN:
        return PlainStage(settings)
    if writer.storage is Storage.CHUNK_FILES:
        return ChunkFileStage(settings)
    cell = output.cell(dtype, core)
    if writer.names:
        return SliceStage(settings, cell)
    return SegmentStage(settings, cell)
