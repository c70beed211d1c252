"""The `transpose` back end: each row of a strip is sent to one rank, which transforms it for all."""

from collections.abc import Callable

import numpy as np

from tvstokes_mpi.parallel.geometry import Spans, split
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.workspace import Array


def transform(
    ranks: Ranks, strip: Array, source: Spans, target: Spans, length: int, dct: Callable[[Array], Array]
) -> Array:
    """Collective: the same as `block_dct.transform`, with work per rank that does not grow with their number."""
    shares = [len(share) for share in split(len(strip), ranks.size)]
    rows, width = shares[ranks.rank], len(target[ranks.rank])

    pieces = ranks.all_to_all(strip.ravel(), [n * strip.shape[1] for n in shares], [rows * len(s) for s in source])
    pencil = np.zeros((rows, length), strip.dtype)
    for span in source:
        pencil[:, span.start : span.stop] = pieces[rows * span.start : rows * span.stop].reshape(rows, len(span))
    pencil = dct(pencil)

    pieces = np.concatenate([pencil[:, span.start : span.stop].ravel() for span in target])
    result = ranks.all_to_all(pieces, [rows * len(s) for s in target], [n * width for n in shares])
    return result.reshape(len(strip), width)
