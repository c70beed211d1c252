"""Opponent colours: brightness and two differences, in which a photograph's channels hardly correlate.

The basis is orthonormal, so noise of one level stays that. Both ways keep equal channels exactly equal.
"""

import math
from collections.abc import Sequence

from tvstokes_mpi.workspace import Array

COMPONENTS = ("brightness", "red-blue", "magenta-green")

_ROOT_2, _ROOT_3, _ROOT_6 = (math.sqrt(n) for n in (2, 3, 6))


def to_opponents(colours: Sequence[Array]) -> list[Array]:
    """Convert red, green and blue to a brightness and two colour differences."""
    red, green, blue = colours
    return [(red + green + blue) / _ROOT_3, (red - blue) / _ROOT_2, ((red - green) + (blue - green)) / _ROOT_6]


def from_opponents(opponents: Sequence[Array]) -> list[Array]:
    """The reverse of `to_opponents`."""
    grey, warm, purple = opponents[0] / _ROOT_3, opponents[1] / _ROOT_2, opponents[2] / _ROOT_6
    return [grey + purple + warm, grey - 2 * purple, grey + purple - warm]
