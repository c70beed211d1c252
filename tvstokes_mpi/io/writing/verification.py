"""Reading a stage back, to compare it with what the ranks meant to write."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tvstokes_mpi.io.disk.digest import MODULUS, digest_of_region, digests_by_plane, totals
from tvstokes_mpi.io.disk.files import Lost
from tvstokes_mpi.io.disk.passes import STEP_BYTES, Findings, Statistics
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.image.arrays import WritableArray, in_image_order
from tvstokes_mpi.io.image.cells import Groups
from tvstokes_mpi.io.image.regions import Grid, Region, Sizes, cut, grown, shape_of, slabs
from tvstokes_mpi.io.writing.pyramid import Inspector, build_level, level_digest
from tvstokes_mpi.io.writing.stages.base import Stage
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.workspace import Array


@dataclass(frozen=True)
class Digests:
    """The digests of a part of the result. Those of two parts add up to those of both.

    A digest is a sum with a term for each pixel, which depends on its value and its place. So the digests of some
    units of work add up to those of the file only if it holds what they wrote, and they cover it exactly once.
    """

    image: int = 0
    tau: int = 0

    def __add__(self, other: "Digests") -> "Digests":
        return Digests((self.image + other.image) % MODULUS, (self.tau + other.tau) % MODULUS)


@dataclass(frozen=True)
class ReadBack:
    """What a whole stage holds. It has no `digests` if a part cannot be read, and `statistics` only on demand."""

    digests: Digests | None
    statistics: Statistics


def tau_planes(planes: Iterable[int]) -> list[int]:
    """The numbers of the planes of tau that go with these of the image."""
    return [2 * plane + component for plane in planes for component in range(2)]


def read_back(stage: Stage) -> ReadBack:
    """Collective: read all of a stage from the disk, once. A pyramid's smaller levels are made on the way."""
    stage.flush()
    stage.close()
    image = _read_levels(stage)
    tau = Findings()
    if "tau" in stage.arrays:
        tau = _read_all(stage, "tau", stage.arrays["tau"].filed, partial(_inspect, stage, "tau"))
    if image.unreadable or tau.unreadable:
        return ReadBack(None, image.statistics)
    return ReadBack(Digests(image.read, tau.read), image.statistics)


def _read_levels(stage: Stage) -> Findings:
    """Returns those of the image itself."""
    level = stage.arrays["denoised"].filed
    inspect: Inspector = partial(_inspect, stage, "denoised")
    markers = stage.output.stack.description.markers
    found = []
    for number, smaller in enumerate(stage.smaller_levels):
        found.append(build_level(stage.passes, f"reading level {number}", level, inspect, smaller, markers))
        stage.flush()
        level = smaller
        inspect = partial(_inspect_level, smaller)
    found.append(_read_all(stage, "the last level", level, inspect))
    for larger, smaller_one in itertools.pairwise(found):
        if smaller_one.unreadable or smaller_one.read != larger.written:
            return found[0] + Findings(unreadable=1)
    return found[0]


def _step_sizes(array: WritableArray) -> Sizes:
    return grown(array.chunks, array.shape, STEP_BYTES // array.dtype.itemsize)


def _read_all(stage: Stage, name: str, array: WritableArray, inspect: Inspector) -> Findings:
    steps = Grid(array.shape, _step_sizes(array))
    return stage.passes.run(f"reading {name}", len(steps), lambda n: inspect(steps[n])[1])


def _read(array: WritableArray, region: Region) -> tuple[Array, Findings]:
    try:
        return array.read(region), Findings()
    except Lost:
        return np.zeros(shape_of(region), array.dtype), Findings(unreadable=1)


def _inspect(stage: Stage, name: str, region: Region) -> tuple[Array, Findings]:
    """The region and the values are along the file's axes."""
    array = stage.arrays[name]
    values, found = _read(array.filed, region)
    found += Findings(read=digest_of_region(stage.axes_of(name), array.in_image(region), array.as_image(values)))
    if name == "denoised" and stage.output.writer.needs_statistics:
        markers = stage.output.stack.description.markers
        for slab in slabs(values.shape):
            part = values[slab]
            found += Findings(statistics=Statistics.of(part[np.isfinite(part) & ~markers.find(part)]))
    return values, found


def _inspect_level(level: WritableArray, region: Region) -> tuple[Array, Findings]:
    values, found = _read(level, region)
    return values, found + Findings(read=level_digest(level.shape, region, values))


def digests_at(stage: Stage, places: Sequence[Place]) -> list[Digests | None]:
    """Collective: return the digests of each place as it is on the disk, or None where it cannot be read."""
    images = _digests_at(stage, "denoised", places)
    taus: list[int | None] = [0] * len(places)
    if "tau" in stage.arrays:  # only of whole planes
        box = Box.of(stage.axes_of("tau").plane_shape)
        taus = _digests_at(stage, "tau", [Place(tau_planes(place.planes), box) for place in places])
    found: list[Digests | None] = []
    for image, tau in zip(images, taus, strict=True):
        if image is None or tau is None:
            found.append(None)
        else:
            found.append(Digests(image, tau))
    return found


def _digests_at(stage: Stage, name: str, places: Sequence[Place]) -> list[int | None]:
    """Places that share chunks are read together."""
    ranks = stage.ranks
    array = stage.arrays[name]
    axes = stage.axes_of(name)
    groups = Groups(axes, array.chunks)
    owners: dict[tuple[int, Box], dict[int, list[int]]] = {}  # for a box of a group: the places that have each plane
    for n, place in enumerate(places):
        for plane in place.planes:
            owners.setdefault((groups.group_of(plane), place.box), {}).setdefault(plane, []).append(n)

    sizes = in_image_order(_step_sizes(array.filed), array.order, len(axes.shape))
    steps = []
    for (_, box), by_plane in owners.items():
        steps += [(part, by_plane) for part in cut(axes.region_of(Place(list(by_plane), box)), sizes)]
    shares = [0] * len(places)
    failures = [0] * len(places)
    with ranks.together(naming=True), opening(stage.output.target, "read back"):
        for part, by_plane in steps[ranks.rank :: ranks.size]:
            stage.passes.check_for_signal()
            values, found = _read(array, part)
            read = axes.place_of(part)
            for plane, share in zip(read.planes, digests_by_plane(read, axes.as_planes(values)), strict=True):
                for n in by_plane.get(plane, ()):
                    shares[n] += share
                    failures[n] += found.unreadable
    sums = zip(totals(ranks, shares), totals(ranks, failures), strict=True)
    return [None if failed else total for total, failed in sums]
