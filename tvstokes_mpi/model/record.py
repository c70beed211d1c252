"""What is known of a plane once it is solved."""

import math
from dataclasses import dataclass, field

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.progress import Progress


def _not_needed() -> Progress:
    return Progress(finished=True, converged=True)


@dataclass(frozen=True)
class Tally:
    """How the two steps ended, and what became of the pixels. The tallies of tiles and of planes add up."""

    tangent: Progress = field(default_factory=_not_needed)
    image: Progress = field(default_factory=_not_needed)
    hot_pixels_removed: int = 0
    clipped: int = 0
    dithered: bool = False
    removed: float = 0.0  # the RMS change, in so many pixels as were `compared`
    compared: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        compared = self.compared + other.compared
        parts = [each.removed * math.sqrt(each.compared / max(compared, 1)) for each in (self, other)]
        return Tally(
            tangent=self.tangent + other.tangent,
            image=self.image + other.image,
            hot_pixels_removed=self.hot_pixels_removed + other.hot_pixels_removed,
            clipped=self.clipped + other.clipped,
            dithered=self.dithered or other.dithered,
            removed=math.hypot(*parts),
            compared=compared,
        )


@dataclass(frozen=True)
class PlaneRecord:
    """The noise that was found, and what was done about it. Without `parameters`, there was nothing to remove."""

    noise: Noise
    parameters: Parameters | None = None
    tally: Tally = field(default_factory=Tally)
