"""Clipping the heavy tails of the noise, slice by slice, as `noise/tails.py` describes it."""

from tvstokes_mpi.noise.tails import REACH, clipped
from tvstokes_mpi.pipeline.needs import Needs
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.workspace import Array

NEEDS = Needs(halo=REACH)


def clip_tails(steps: Steps, values: Array, sigma: float, limit: float) -> None:
    """Collective: clip lone pixels at `limit` sigmas. The noise is even, and `sigma` is in the input's units."""
    domain = steps.domain
    reach = (0, REACH, REACH)[-values.ndim :]
    with steps.workspace.scope():
        result = steps.new_array()
        for part in domain.block.tiles():
            around = domain.mirrored(values, part.grown(reach), "reflect")
            domain.reader(result)(part)[:] = clipped(around.reshape(around.shape[-2:]), sigma / steps.scale, limit)
        values[domain.inner] = result[domain.inner]
    domain.exchange([values])
