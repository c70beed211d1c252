"""The size of the refinement's blocks.

Microscopes and scanners oversample, and there large blocks tell picture from noise better. But they leave ripples
around sharp edges and lone spots. So the choice weighs the fine detail in the busiest patches against how much of the
picture has any structure at all.
"""

import math
from dataclasses import dataclass

from tvstokes_mpi.noise.patches import PATCH, Patches, band, quantile_of
from tvstokes_mpi.workspace import Array

SMALL, LARGE = PATCH, 2 * PATCH

# Large blocks win where `sharpness < _OFFSET + _SLOPE * fullness`. From scripts/experiments/calibrate_blocks.py.
_OFFSET, _SLOPE = 0.07, 0.68
_FEWEST = 64  # patches
_BUSIEST = 0.9  # the quantile from which a patch counts as that


@dataclass(frozen=True)
class Structure:
    """How much a picture holds beside noise. Both are logarithms of a power over the noise's."""

    sharpness: float  # the middle frequencies of the busiest patches
    fullness: float  # the low frequencies at the upper quartile of all patches


def structure_of(patches: Patches, power: Array) -> Structure | None:
    """Measure the structure, given the noise's `power` in each coefficient. None if too few patches vary."""
    patches = patches.only(patches.varying)
    if len(patches) < _FEWEST:
        return None
    low = patches.weighed(band(1, 3) / power)
    middle = patches.weighed(band(4, 5) / power)
    quartile, busy = (float(quantile_of(low, share)) for share in (0.75, _BUSIEST))
    sharpness = middle[low >= busy].mean()
    if not (sharpness > 0 and quartile > 0):
        return None
    return Structure(math.log(sharpness), math.log(quartile))


def block_side(structure: Structure | None) -> int:
    """The side of the refinement's blocks that suits a picture."""
    if structure and structure.sharpness < _OFFSET + _SLOPE * structure.fullness:
        return LARGE
    return SMALL
