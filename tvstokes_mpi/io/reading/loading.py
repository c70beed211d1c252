"""Reading a plane into the solver's units and precision."""

import numpy as np

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.survey import Survey, missing_among
from tvstokes_mpi.parallel.domain import Domain
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.system.threads import ALONE, Threads
from tvstokes_mpi.workspace import Array


def load(stack: Stack, plane: int, found: Survey, domain: Domain, d0: Array, threads: Threads = ALONE) -> None:
    """Collective: read this rank's block into `d0`, a plane over the frame. Missing pixels become NaN."""

    def load_part(part: Box) -> None:
        for tile, values, gaps in stack.tiles(plane, part):
            centred = np.subtract(values, found.offset, dtype=np.float64)
            if found.missing:
                centred[missing_among(centred, gaps)] = np.nan
            np.divide(centred, found.scale, out=d0[tile.within(domain.frame)], casting="same_kind")

    with domain.ranks.together():
        threads.map(load_part, stack.parts(domain.block))
    domain.exchange([d0])
