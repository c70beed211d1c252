"""The `block-dct` back end: the paper's formula for a DCT of rows that are spread over ranks."""

from collections.abc import Callable

import numpy as np

from tvstokes_mpi.parallel.geometry import Spans
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.workspace import Array


def transform(
    ranks: Ranks, strip: Array, source: Spans, target: Spans, length: int, dct: Callable[[Array], Array]
) -> Array:
    """Collective: columns `target[rank]` of the `dct` of rows of `length`, whose columns `source[rank]` are `strip`.

    A strip times its columns of the DCT matrix is the fast DCT of the strip padded with zeros.
    These partial sums are combined by Allreduce, so every rank transforms whole rows.
    """
    own, wanted = source[ranks.rank], target[ranks.rank]
    padded = np.zeros((len(strip), length), strip.dtype)
    padded[:, own.start : own.stop] = strip
    return ranks.sum(dct(padded))[:, wanted.start : wanted.stop]
