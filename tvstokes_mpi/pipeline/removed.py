"""Measuring how much the steps have removed, so that a run can say so."""

import math

import numpy as np

from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.workspace import Array

_STRIDE = 7  # between the rows that are compared
_NOTHING = 1e-3  # of sigma; so little goes only from blank regions and from within holes, which do not count


def measure_removed(steps: Steps, result: Array, sigma: float) -> tuple[float, int]:
    """Collective: return the RMS change in some of the rows, and the number of those pixels.

    The changes are those while the noise is even, in the input's units. So they compare with `sigma`.
    """
    domain = steps.domain
    before, after = domain.reader(steps.image), domain.reader(result)
    least = np.float64(_NOTHING * sigma / steps.scale) ** 2
    sums = np.zeros(2)
    for part in domain.block.tiles():
        rows = np.s_[..., -part.rows.start % _STRIDE :: _STRIDE, :]
        squares = np.square(before(part)[rows] - after(part)[rows])
        sums[0] += squares.sum(dtype=np.float64)
        sums[1] += np.count_nonzero(squares > least)
    total, count = domain.ranks.sum(sums).tolist()
    return math.sqrt(total / max(count, 1)) * steps.scale, int(count)
