"""The settings of a tiled run's pieces, and what they ask of its tiles."""

from dataclasses import dataclass, field

from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.pipeline.settings import Settings
from tvstokes_mpi.planning.tiling import TYPICAL_REACH, Tiling


@dataclass(frozen=True)
class TilePlan:
    """The cut into tiles, and the settings of each piece. A run that is taken up keeps those that it began with."""

    tiling: Tiling
    settings: list[Settings]
    shared: list[list[Noise]] = field(default_factory=list)  # the noise models of each channel


def reach_of(settings: list[Settings]) -> float:
    """Return the larger of delta and 1 / alpha, in units of the noise, for the piece that is smoothed most."""
    reach = 0.0
    for piece in settings:
        for noise, each in zip(piece.noises, piece.parameters, strict=True):
            if each and noise.sigma:
                reach = max(reach, max(each.delta, 1 / each.alpha) * each.data_range / noise.sigma)
            elif each:
                reach = max(reach, TYPICAL_REACH)
    return reach


def largest_block(settings: list[Settings]) -> int:
    """Return the side of the largest blocks in any piece's refinement."""
    return max(noise.block for piece in settings for noise in piece.noises)
