"""The patches from which the noise of a plane, or of three colours, is told."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tvstokes_mpi.noise.colour import to_opponents
from tvstokes_mpi.noise.model import Transform
from tvstokes_mpi.noise.patches import PATCH, PATCHES, Patches, count_clipped, least_clipped
from tvstokes_mpi.noise.white import Squares
from tvstokes_mpi.workspace import Array

USES = ("lattice", "scattered", "windows", "cubes", "rim")  # the fields that hold patches

_FARTHEST = 100  # times the span of the values; beyond that, float32 would lose the noise's digits


@dataclass(frozen=True)
class Sample:
    """The patches of a plane, a volume or three colours. Each list has `(image - offset) / scale` for each channel.

    A component is the only channel, or one of the opponents of three. Missing pixels are NaN.
    """

    scattered: list[Array]  # a row for each 8 x 8 patch, at every offset from a grid such as JPEG's; none lacks a pixel
    lattice: list[Array]  # what `Squares` takes
    windows: list[Array]  # squares of up to 64 x 64
    cubes: list[Array]  # of 8 x 8 x 8, in a volume
    rim: list[Array]  # as many patches along the top, the bottom, the left and the right
    offset: float
    scale: float
    spikes: float | None = None  # the share of the pixels that were spikes, if `spikes.py` has taken any out
    had_towering_spikes: bool = False  # whether the image has some that are a thousand times as high as the rest

    def changed(self, change: Callable[[Array], Array]) -> "Sample":
        """Return the sample with a function applied to each of its arrays."""
        lists: dict[str, Any] = {use: list(map(change, getattr(self, use))) for use in USES}
        return replace(self, **lists)

    def of_channel(self, number: int) -> "Sample":
        lists: dict[str, Any] = {use: [getattr(self, use)[number]] for use in USES}
        return replace(self, **lists)

    @cached_property
    def pooled(self) -> Patches:
        """The patches of all channels together.

        Colours share one transform, since separate ones would tint the picture.
        """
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
        """Return each component's patches.

        For colours, take only the least clipped, since mixing them hides the clipping.
        """
        channels = self.scattered
        if len(channels) == 1 and transform is None:
            return [self.pooled]
        if len(channels) > 1 and len(channels[0]):
            kept = least_clipped(count_clipped(channels))
            channels = [values[kept] for values in channels]
        return list(map(Patches, self.as_solved(channels, transform)))

    def part(self, number: int, count: int) -> "Sample":
        """Return its share of a pool of `count` samples, in which it has that number."""

        def thinned(values: Array) -> Array:
            step = max(math.ceil(len(values) * count / (2 * PATCHES)), 1)
            if values.size > len(values) * PATCH**2:  # windows and cubes, of which one sample has enough
                step = min(count, len(values))
            return values[number % step :: step].copy()

        return self.changed(thinned)


def pool(samples: list[Sample]) -> Sample:
    """Join the samples of planes with one shape, in the units of the widest. Those far from it are left out."""
    widest = max(samples, key=lambda each: each.scale)
    samples = [each for each in samples if abs(each.offset - widest.offset) < _FARTHEST * widest.scale]

    def in_units_of_widest(each: Sample) -> Sample:
        shift = (each.offset - widest.offset) / widest.scale
        return each.changed(lambda values: values * (each.scale / widest.scale) + shift)

    samples = list(map(in_units_of_widest, samples))
    lists: dict[str, Any] = {}
    for use in USES:
        by_channel = zip(*(getattr(each, use) for each in samples), strict=True)
        lists[use] = list(map(np.concatenate, by_channel))
    spikes = sum(each.spikes or 0 for each in samples) / len(samples)
    return replace(widest, **lists, spikes=spikes or None)
