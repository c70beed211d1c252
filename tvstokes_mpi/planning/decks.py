"""Whether the planes of a stack are so small that several are solved together, as a deck, and how many."""

import math

from tvstokes_mpi.model.parameters import DEFAULT_VARIANT
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.poisson.dense import LONGEST
from tvstokes_mpi.workspace import RING, Shape, deck_shape, plane_bytes

BUSY_PLANE = 1 << 14  # pixels below which a plane is mostly Python's work

_MOST_BYTES = 6 << 20
_MOST_PLANES = 16
_DECKS = 13  # the arrays of both steps
_OWN_PLANES = 4  # for each plane beside those: its input, and what the refinement and the way back to counts leave


def deck_size(shape: Shape, planes: int, options: Options) -> int:
    """How many of a rank's `planes` it solves together; 1 for no decks."""
    if math.prod(shape) >= BUSY_PLANE or max(shape) >= LONGEST or not _suits_decks(options):
        return 1
    each = (_DECKS + _OWN_PLANES) * plane_bytes(_extended(shape), options.precision)
    return max(min(planes, _MOST_PLANES, _MOST_BYTES // each), 1)


def _suits_decks(options: Options) -> bool:
    """Decks have the default solve alone, and cannot be saved half-way."""
    if options.method != "primal-dual" or options.stop != "gap":
        return False
    if options.variant not in (None, DEFAULT_VARIANT, "irv1") or options.colour == "joint":
        return False
    return not (options.tune or options.history or options.checkpoint or options.scratch)


def deck_shapes(shape: Shape, size: int) -> list[Shape]:
    """What a workspace holds for a deck of that size."""
    height, width = extended = _extended(shape)
    rings = [(min(RING, height), width)]
    return [deck_shape(size, extended)] * _DECKS + [extended] * (_OWN_PLANES * size) + rings


def _extended(shape: Shape) -> Shape:
    return shape[0] + 1, shape[1] + 1
