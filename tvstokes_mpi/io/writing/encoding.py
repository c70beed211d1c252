"""Encoding a raw copy of the result, where its units of work could not be written into the output's chunks."""

from functools import partial

from tvstokes_mpi.io.disk.passes import STEP_BYTES
from tvstokes_mpi.io.image.arrays import Reordered
from tvstokes_mpi.io.image.regions import Grid, grown
from tvstokes_mpi.io.writing.stages.base import Stage


def encode_into(stage: Stage, raw: Stage) -> None:
    """Collective: copy all pixels of `raw` into a stage that becomes the output."""
    raw.flush()
    for name, array in stage.arrays.items():
        filed = array.filed
        steps = Grid(filed.shape, grown(filed.cell, filed.shape, STEP_BYTES // filed.dtype.itemsize))
        stage.passes.run(f"encoding {name}", len(steps), partial(_copy, raw.arrays[name], array, steps))


def _copy(source: Reordered, target: Reordered, steps: Grid, number: int) -> None:
    region = target.in_image(steps[number])
    target.write(region, source.read(region))
