"""The first pass over the pixels, which finds their range and the missing ones, and refuses what cannot be solved."""

import math
import warnings
from dataclasses import replace

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.estimate.noise import check_size
from tvstokes_mpi.io.disk.passes import Passes
from tvstokes_mpi.io.image.cells import Cells
from tvstokes_mpi.io.image.regions import grown
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.reading.scan import Extras, Scan, SurveyProgress, scan, surveys_from
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.model.undeclared import MarkerCandidate
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import TILE_PIXELS, Box, Place, share_of
from tvstokes_mpi.planning.batches import halved
from tvstokes_mpi.run.cautions import of_marker_candidates, of_wrapping
from tvstokes_mpi.system.threads import Threads

_CELL_BYTES = 1 << 21  # that are scanned at a time, unless a chunk is larger
_CELLS_PER_TURN = 32  # that a rank scans before it hears of a signal to another
_DEEPEST = 2048  # planes that are scanned together, as each holds a sample until it is done


def survey_planes(
    stack: Stack, options: Options, passes: Passes, progress: SurveyProgress, extras: Extras
) -> list[Survey]:
    """Collective: a survey of each plane. Values that are surely markers are added to the stack's description.

    It goes on from its `progress`, and keeps that up to date.
    """
    check_size(stack.shape, options)
    _add_markers(stack, progress.candidates)
    while True:  # one marker may hide another
        surveys = survey_once(stack, passes, progress, extras)
        candidates = list(progress.candidates)
        if options.missing != ():
            candidates += [found.candidate for found in surveys if found.candidate]
        if not _add_markers(stack, candidates):
            break
        progress.candidates = candidates
        progress.begin_again()
    _refuse_unfit_values(stack, surveys, options)
    if passes.ranks.rank == 0:
        for text in (*stack.stored.cautions, *of_marker_candidates(candidates), *of_wrapping(stack, surveys)):
            warnings.warn(text, stacklevel=1)
    return surveys


def _add_markers(stack: Stack, candidates: list[MarkerCandidate]) -> bool:
    """Returns whether any is new."""
    known = stack.description.markers
    markers = known.added(candidate.value for candidate in candidates if candidate.certain)
    if len(markers.values) == len(known.values):
        return False
    stack.description.markers = markers
    return True


def _cells(stack: Stack) -> Cells:
    depths = stack.depths
    if math.prod(depths) == 1:  # small planes share the Python of a scan
        one_plane = stack.axes.with_footprint(depths, stack.shape)
        depths = stack.axes.depths_of(grown(one_plane, stack.axes.shape, TILE_PIXELS))
    while math.prod(depths) > _DEEPEST:
        depths = halved(depths)
    pixels = _CELL_BYTES // (math.prod(depths) * stack.dtype.itemsize)
    axes = replace(stack.axes, shape=stack.axes.with_footprint(stack.axes.shape, stack.shape))
    return Cells(axes, axes.with_footprint(depths, stack.unit), pixels)


def survey_once(stack: Stack, passes: Passes, progress: SurveyProgress, extras: Extras) -> list[Survey]:
    """Collective: survey each plane, with the markers that are known so far."""
    ranks = passes.ranks
    planes = range(stack.axes.count)
    cells = _cells(stack)
    cell = (*cells.groups.depths, *cells.footprint)
    if progress.cell != cell and not ranks.share(len(progress.surveys) == len(planes)):
        progress.begin_again()
        progress.cell = cell
    has_own_blocks = stack.held != Box.of(stack.shape)

    def merged(first: SurveyProgress, second: SurveyProgress) -> SurveyProgress:
        first.surveys.update(second.surveys)
        for group, found in second.scans.items():
            _enter(first, group, found, stack, cells)
        return first

    while progress.cell == cell and progress.cells < len(cells):
        turn = range(progress.cells, min(progress.cells + _CELLS_PER_TURN * ranks.size, len(cells)))
        share = range(len(turn)) if has_own_blocks else share_of(len(turn), ranks.size, ranks.rank)
        own = SurveyProgress()
        with ranks.together():
            passes.check_for_signal()
            for group, found in _scans(stack, cells, turn[share.start : share.stop], passes.threads, extras):
                _enter(own, group, found, stack, cells)
        if of_all := ranks.combine_at_root(own, merged):
            merged(progress, of_all)
        progress.cells = turn.stop
    surveys = ranks.share(progress.surveys)
    return [surveys[plane] for plane in planes]


def _scans(stack: Stack, cells: Cells, numbers: range, threads: Threads, extras: Extras) -> list[tuple[int, Scan]]:
    """Scan the parts of these cells that this rank can read, and return each scan with its group."""
    held = [number for number in numbers if all(cells.box_of(number) & stack.held)]

    def scan_cell(number: int) -> tuple[int, Scan]:
        place = cells.place_of(number)
        return cells.group_of(number), scan(stack, Place(place.planes, place.box & stack.held), extras)

    return threads.map(scan_cell, held)


def _enter(progress: SurveyProgress, group: int, found: Scan, stack: Stack, cells: Cells) -> None:
    if group in progress.scans:
        found += progress.scans.pop(group)
    if found.pixels < math.prod(stack.shape):
        progress.scans[group] = found
    else:
        progress.surveys.update(surveys_from(found, stack, cells.groups.planes_of(group)))


def _refuse_unfit_values(stack: Stack, surveys: list[Survey], options: Options) -> None:
    if any(math.isinf(found.high - found.low) for found in surveys):
        raise InputError(f"the values of {stack.name} span more than float64 can hold")
    missing = sum(found.undeclared for found in surveys)
    if missing == stack.axes.count * math.prod(stack.shape):
        raise InputError(f"all {missing} values of {stack.name} are NaN or infinite")
    if missing and options.nan == "refuse":
        places = [stack.axes.index(n, *found.first_undeclared) for n, found in enumerate(surveys) if found.undeclared]
        values = "value" if missing == 1 else "values"
        raise InputError(
            f"{stack.name} has {missing} NaN or infinite {values}, the first at {list(min(places))}; "
            "--nan fill denoises around them"
        )
