"""What the pipeline is told about a piece. `estimate/` works it out, or a checkpoint has it."""

from dataclasses import dataclass, field

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.noise.model import Noise


@dataclass(frozen=True)
class Settings:
    """The noise and the parameters of one piece. All of its tiles share them.

    `noises` and `parameters` have an entry for each component: one, or three opponent colours. A component in which
    there is nothing to remove has None for its parameters.
    """

    noises: list[Noise]
    parameters: list[Parameters | None]
    rough: list[Noise] = field(default_factory=list)  # by channel: the noise by which hot pixels are found, if they are
    dithers: bool = False  # for tiles: whether rounding to whole numbers would change the amount of light


def without_noise() -> Settings:
    """Return the settings that leave a plane as it is, as for an alpha channel."""
    return Settings([Noise("white", 0.0)], [None])
