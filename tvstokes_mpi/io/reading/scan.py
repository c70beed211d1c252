"""What the first pass finds in a part of some planes. The scans of all parts add up to the planes' surveys."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tvstokes_mpi.io.disk.digest import MODULUS, digest
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.model.undeclared import MarkerCandidate, marker_candidate
from tvstokes_mpi.parallel.geometry import TILE_PIXELS, Box, Place, chop
from tvstokes_mpi.parallel.sampling import lattice
from tvstokes_mpi.workspace import Array

_TYPICAL_VALUES = 1024  # of each plane, from which its median is taken
_IN_PLANE = (1, 2)  # the axes


@dataclass(frozen=True)
class Scan:
    """What a part of some planes holds. Each array has an entry for each plane. Only `typical` has more."""

    pixels: int  # of each plane
    low: Array
    high: Array
    missing: Array
    undeclared: Array
    first_undeclared: Array  # its number in reading order
    digests: Array
    digests_of_gaps: Array
    typical: Array

    def __add__(self, other: "Scan") -> "Scan":
        return Scan(
            pixels=self.pixels + other.pixels,
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
            missing=self.missing + other.missing,
            undeclared=self.undeclared + other.undeclared,
            first_undeclared=np.minimum(self.first_undeclared, other.first_undeclared),
            digests=self.digests + other.digests,
            digests_of_gaps=self.digests_of_gaps + other.digests_of_gaps,
            typical=np.hstack([self.typical, other.typical]),
        )


@dataclass
class SurveyProgress:
    """How far the first pass has come. Only rank 0 has the surveys and the scans."""

    candidates: list[MarkerCandidate] = field(default_factory=list)  # from earlier rounds, which found markers
    cell: tuple[int, ...] = ()  # the size of what is scanned at a time
    cells: int = 0  # that are done
    surveys: dict[int, Survey] = field(default_factory=dict)  # by plane
    scans: dict[int, Scan] = field(default_factory=dict)  # of the groups of planes that are begun

    def begin_again(self) -> None:
        self.cells = 0
        self.surveys = {}
        self.scans = {}


@dataclass(frozen=True)
class Extras:
    """What a survey does beside finding ranges and missing pixels."""

    takes_digests: bool = False
    on_values: Callable[[Place, Array, Array | None], None] | None = None  # is shown all that is read, with its gaps


def scan(stack: Stack, place: Place, extras: Extras) -> Scan:
    """Read a place once."""
    values = stack.read_place(place)
    with reading(stack.name):
        gaps = stack.gaps_in(place.planes, place.box, values)
    if extras.on_values:
        extras.on_values(place, values, gaps)
    count = len(values)
    found = Scan(
        pixels=values[0].size,
        low=np.full(count, np.inf),
        high=np.full(count, -np.inf),
        missing=np.zeros(count, np.int64),
        undeclared=np.zeros(count, np.int64),
        first_undeclared=np.full(count, np.iinfo(np.int64).max),
        digests=np.zeros(count, np.uint64),
        digests_of_gaps=np.zeros(count, np.uint64),
        typical=_typical(stack, place.box, values, gaps),
    )
    for some in chop(range(count), max(TILE_PIXELS // found.pixels, 1)):
        planes = slice(some.start, some.stop)
        for tile in place.box.tiles():
            index = (planes, *tile.within(place.box))
            tile_gaps = None if gaps is None else gaps[index]
            known = _enter_range(found, planes, tile, values[index], tile_gaps, stack.shape[1])
            if extras.takes_digests:
                found.digests[planes] += np.array([digest(each, tile) for each in known], np.uint64)
            if extras.takes_digests and tile_gaps is not None:
                found.digests_of_gaps[planes] += _digests_of_gaps(values[index], tile_gaps, tile)
    return found


def _typical(stack: Stack, box: Box, values: Array, gaps: Array | None) -> Array:
    """Return the box's values at the points of a lattice that covers the whole plane."""
    index = []
    for wanted, span in zip(lattice(stack.shape, 1, _TYPICAL_VALUES), box, strict=True):
        index.append(wanted[(wanted >= span.start) & (wanted < span.stop)] - span.start)
    rows, columns = np.ix_(*index)
    typical = values[:, rows, columns].astype(np.promote_types(stack.dtype, np.float32))
    if gaps is not None:
        typical[gaps[:, rows, columns]] = np.nan
    return typical.reshape(len(values), -1)


def _enter_range(found: Scan, planes: slice, tile: Box, values: Array, gaps: Array | None, width: int) -> Array:
    """Enter the range and the missing pixels of a tile. Returns its values with one kind of NaN for those."""
    if gaps is not None:
        values = np.where(gaps, np.nan, values)
    low = values.min(axis=_IN_PLANE)
    high = values.max(axis=_IN_PLANE)
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        known = np.isfinite(values)
        low = values.min(axis=_IN_PLANE, where=known, initial=np.inf)
        high = values.max(axis=_IN_PLANE, where=known, initial=-np.inf)
        undeclared = ~known if gaps is None else ~(known | gaps)
        found.missing[planes] += np.count_nonzero(~known, axis=_IN_PLANE)
        found.undeclared[planes] += np.count_nonzero(undeclared, axis=_IN_PLANE)
        rows, columns = np.divmod(undeclared.reshape(len(values), -1).argmax(axis=1), len(tile.columns))
        first = (tile.rows.start + rows) * width + tile.columns.start + columns
        earliest = found.first_undeclared[planes]
        np.minimum(earliest, first, out=earliest, where=undeclared.any(axis=_IN_PLANE))
        values = np.where(known, values, np.nan)
    found.low[planes] = np.minimum(found.low[planes], low)
    found.high[planes] = np.maximum(found.high[planes], high)
    return values


def _digests_of_gaps(values: Array, gaps: Array, tile: Box) -> Array:
    """The terms of the other pixels are taken out, so that it is 0 for a tile without gaps, however tiles are cut."""
    of_zeros = digest(np.zeros(tile.shape), tile)
    at_gaps = np.where(gaps & ~np.isnan(values), values, 0)
    return np.array([(digest(each, tile) - of_zeros) % MODULUS for each in at_gaps], np.uint64)


def surveys_from(found: Scan, stack: Stack, planes: list[int]) -> dict[int, Survey]:
    """The survey of each of these planes, from the scan of all their pixels."""
    return {plane: _survey(found, n, stack, plane) for n, plane in enumerate(planes)}


def _survey(found: Scan, n: int, stack: Stack, plane: int) -> Survey:
    low = float(found.low[n])
    high = float(found.high[n])
    is_empty = low > high
    if is_empty:
        low = high = 0.0
    typical = found.typical[n].astype(np.float64)
    typical = np.sort(typical[np.isfinite(typical)])
    # The median, unlike the middle of the range, keeps float32's digits where hot pixels or blank borders abound.
    offset = bright = low
    if len(typical):
        offset = float(typical[len(typical) // 2])
        bright = float(typical[len(typical) * 9 // 10])
    first = int(found.first_undeclared[n]) if found.undeclared[n] else 0
    return Survey(
        low=low,
        high=high,
        offset=offset,
        missing=int(found.missing[n]),
        undeclared=int(found.undeclared[n]),
        first_undeclared=divmod(first, stack.shape[1]),
        digest=int(found.digests[n]),
        bright=bright,
        candidate=None if stack.is_alpha(plane) else marker_candidate(low, high, typical, stack.dtype),
        is_empty=is_empty,
        digest_of_gaps=int(found.digests_of_gaps[n]),
    )
