"""The patches from which the noise of a plane, or of three colours, is told."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvstokes_mpi.noise.colour import to_opponents
from tvstokes_mpi.noise.model import Transform
from tvstokes_mpi.noise.patches import PATCHES, Patches, count_clipped, least_clipped
from tvstokes_mpi.noise.white import Squares
from tvstokes_mpi.workspace import Array

_FARTHEST = 100  # times the span of the values; beyond that, float32 would lose the noise's digits


@dataclass(frozen=True)
class Sample:
    """The patches of a plane or of three colours. Both lists have `(image - offset) / scale` for each channel.

    `scattered` has a row for each 8 x 8 patch, and no missing pixel. `lattice` is what `Squares` takes.
    A component is the only channel, or one of the opponents of three.
    """

    scattered: list[Array]
    lattice: list[Array]
    offset: float
    scale: float

    @cached_property
    def pooled(self) -> Patches:
        """Those of all channels, which get one transform, or it would tint the picture."""
        if len(self.scattered) == 1:
            return Patches(self.scattered[0])
        return Patches(np.concatenate(self.scattered))

    @cached_property
    def grey(self) -> Patches:
        """The mean of the channels."""
        if len(self.scattered) == 1:
            return self.pooled
        return Patches(np.mean(self.scattered, axis=0))

    @cached_property
    def squares(self) -> list[Squares]:
        """The lattice of each component."""
        clipped = count_clipped(self.lattice) if len(self.lattice) > 1 else None
        return [Squares(each, clipped) for each in self.as_solved(self.lattice, None)]

    def as_solved(self, channels: list[Array], transform: Transform | None) -> list[Array]:
        """The components as the solver sees them. The `transform` is in the image's units."""
        if transform:
            channels = list(map(transform.in_units(self.offset, self.scale).stabilise, channels))
        return channels if len(channels) == 1 else to_opponents(channels)

    def components(self, transform: Transform | None = None) -> list[Patches]:
        """Of three colours, only the patches that are least clipped, which no longer shows once they are mixed."""
        channels = self.scattered
        if len(channels) == 1 and transform is None:
            return [self.pooled]
        if len(channels) > 1 and len(channels[0]):
            kept = least_clipped(count_clipped(channels))
            channels = [values[kept] for values in channels]
        return list(map(Patches, self.as_solved(channels, transform)))

    def part(self, number: int, count: int) -> "Sample":
        """Its share of a pool of `count` samples, in which it has that number."""

        def thinned(values: Array) -> Array:
            step = max(math.ceil(len(values) * count / (2 * PATCHES)), 1)
            return values[number % step :: step].copy()

        return Sample(list(map(thinned, self.scattered)), list(map(thinned, self.lattice)), self.offset, self.scale)


def pool(samples: list[Sample]) -> Sample:
    """One sample from those of planes with one shape, in the units of the widest. Those far from it are left out."""
    widest = max(samples, key=lambda each: each.scale)
    samples = [each for each in samples if abs(each.offset - widest.offset) < _FARTHEST * widest.scale]

    def joined(lists: list[list[Array]]) -> list[Array]:
        channels = []
        for parts in zip(*lists, strict=True):
            converted = []
            for each, values in zip(samples, parts, strict=True):
                shift = (each.offset - widest.offset) / widest.scale
                converted.append(values * (each.scale / widest.scale) + shift)
            channels.append(np.concatenate(converted))
        return channels

    scattered = joined([each.scattered for each in samples])
    lattice = joined([each.lattice for each in samples])
    return Sample(scattered, lattice, widest.offset, widest.scale)
