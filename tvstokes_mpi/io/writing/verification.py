"""Reading a stage back, to compare it with what the ranks meant to write."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.blocks import Region, stored_digests
from tvstokes_mpi.io.disk.digest import MODULUS, digest, joined, totals
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.writing.stage import Stage
from tvstokes_mpi.parallel.geometry import Box, Place, split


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


def tau_planes(planes: Iterable[int]) -> list[int]:
    """The numbers of the planes of tau that go with these of the image."""
    return [2 * plane + component for plane in planes for component in range(2)]


def digests_of_all(stage: Stage) -> Digests:
    """Collective: those of the whole stage, as it is on the disk."""
    found = {}
    for name, region in stage.regions.items():
        by_plane = stored_digests(stage.ranks, region, range(region.axes.count), stage.check_for_signal)
        found[name] = joined(enumerate(by_plane))
    return Digests(found["denoised"], found.get("tau", 0))


def digests_at(stage: Stage, places: Sequence[Place]) -> list[Digests]:
    """Collective: those of each place, as it is on the disk. Each rank reads some places, or some rows of each."""
    ranks = stage.ranks
    if len(places) >= ranks.size:
        mine = range(ranks.rank, len(places), ranks.size)
        part, parts = 0, 1
    else:
        mine = range(len(places))
        part, parts = ranks.rank, ranks.size
    image_shares = [0] * len(places)
    tau_shares = [0] * len(places)
    with ranks.together(naming=True), opening(stage.output.target, "read back"):
        for n in mine:
            image_shares[n] = _share(stage, stage.regions["denoised"], places[n], part, parts)
            if tau := stage.regions.get("tau"):  # only of whole planes
                whole = Place(tau_planes(places[n].planes), Box.of(tau.axes.plane_shape))
                tau_shares[n] = _share(stage, tau, whole, part, parts)
    return list(map(Digests, totals(ranks, image_shares), totals(ranks, tau_shares)))


def _share(stage: Stage, region: Region, place: Place, part: int, parts: int) -> int:
    """The digest of one of several bands of rows."""
    band = split(len(place.box.rows), parts)[part]
    if not band:
        return 0
    box = Box(place.box.rows[band.start : band.stop], place.box.columns)
    share = 0
    for plane in place.planes:
        for tile in box.tiles():
            stage.check_for_signal()
            share += joined([(plane, digest(region.read(plane, tile), tile))])
    return share


def check_file_names(folder: Path, names: Iterable[str], target: Path) -> None:
    """Refuse a hidden folder that does not hold just the files with these names."""
    with opening(target, "read back"):
        found = {path.name for path in folder.iterdir()}
    if strays := found - set(names):
        raise InputError(f"cannot write {target}: its hidden folder holds {min(strays)}, which is no part of it")
    if absent := set(names) - found:
        raise InputError(f"cannot write {target}: its hidden folder has lost {min(absent)}")
