"""A checksum of a plane that is the sum of those of its tiles, however the plane is cut."""

from collections.abc import Iterable

import numpy as np

from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.regions import Region
from tvstokes_mpi.kernels.checksum import checksum
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.workspace import Array

MODULUS = 1 << 64


def digest(values: Array, box: Box) -> int:
    """The share of the pixels in `box`. Shares add up modulo 2^64."""
    return int(checksum(values.astype(np.float64, order="C").view(np.uint64), box.rows.start, box.columns.start))


def digests_by_plane(place: Place, values: Array) -> list[int]:
    """The share of each plane of a place in what `joined` gives. `values` are by plane, row and column."""
    tiles = [(tile, tile.within(place.box)) for tile in place.box.tiles()]
    shares = []
    for plane, pixels in zip(place.planes, values, strict=True):
        shares.append(joined((plane, digest(pixels[index], tile)) for tile, index in tiles))
    return shares


def digest_of_region(axes: Axes, region: Region, values: Array) -> int:
    """The sum of those, for a region of an array with these axes."""
    return sum(digests_by_plane(axes.place_of(region), axes.as_planes(values))) % MODULUS


def joined(shares: Iterable[tuple[int, int]]) -> int:
    """Combine the digests of several planes, each given with its plane's number.

    The results for disjoint parts add up too.
    """
    return sum((2 * plane + 1) * share for plane, share in shares) % MODULUS


def totals(ranks: Ranks, shares: Iterable[int]) -> list[int]:
    """Collective: the digests of which every rank has these shares."""
    return list(ranks.sum(np.array([share % MODULUS for share in shares], np.uint64)).tolist())
