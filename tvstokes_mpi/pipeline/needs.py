"""What a stage needs beside the pixels that it changes. Each stage states its own, and `planning/` provides it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Needs:
    """The halo and the memory of a stage. Lengths are in pixels."""

    halo: int = 0  # how far it reads beyond a rank's block, at least
    wanted_halo: int = 0  # how far it reads if the neighbours' blocks are that deep
    copies: int = 0  # arrays that it copies into a deeper frame, if the halo is less than it wants
    margin: tuple[int, int, int] = (0, 0, 0)  # what it adds to a tile's margin, along z, y and x
    period: int = 1  # of any grid that it lays over the image
    # How many values one thread holds beside the workspace, in a volume's frame of some shape.
    temporary_values: Callable[[Sequence[int]], int] = lambda shape: 0


def of_all(stages: Sequence[Needs]) -> Needs:
    """Return the needs of stages that run one after another."""
    z, y, x = (sum(each.margin[axis] for each in stages) for axis in range(3))
    return Needs(
        halo=max(each.halo for each in stages),
        wanted_halo=max(each.wanted_halo for each in stages),
        copies=max(each.copies for each in stages),
        margin=(z, y, x),
        period=math.lcm(*(each.period for each in stages)),
        temporary_values=lambda shape: max(each.temporary_values(shape) for each in stages),
    )
