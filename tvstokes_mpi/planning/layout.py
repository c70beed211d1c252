"""How a run is spread over its ranks: the process grid, the halo and the projection's back end."""

import math
from dataclasses import dataclass, replace

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.noise.blocks import LARGE
from tvstokes_mpi.options.options import SWEEP, Options
from tvstokes_mpi.parallel.geometry import Partition
from tvstokes_mpi.pipeline.needs import Needs
from tvstokes_mpi.pipeline.pieces import needs_of
from tvstokes_mpi.planning.decks import deck_size
from tvstokes_mpi.workspace import Shape

_CHAMBOLLE_OVERLAP = 2
_SCHWARZ_OVERLAP = 8
_SMALL_PLANE = 1 << 22  # pixels up to which the planes of a stack go to a rank each
_SPLIT_ROWS_COST = 0.06  # the share of a run that moving rows for the DCT adds
_MOST_BLOCK_DCT_COLUMNS = 2  # level with `transpose` there, and dearer with each further one
_LEAST_SLAB = 16  # columns for each row of ranks, from which a block is more to move than a few columns of the grid


@dataclass(frozen=True)
class Layout:
    """How a whole solve is spread over the ranks.

    `teams` groups of ranks work on different planes: one group of all, or each rank by itself.

    `options` are the run's, with the grid, overlap, projection and relaxation chosen.
    """

    partition: Partition
    halo: Shape
    teams: int
    options: Options
    deck: int = 1  # planes that a rank solves together
    batch_room: int = 0  # bytes beside the solve, for what `batches.py` plans


def stage_needs(axes: int, options: Options) -> Needs:
    """Return what the pipeline's stages may need, before the settings are known."""
    return needs_of(axes, LARGE if options.refine else 0)


def arrange(shape: Shape, planes: int, ranks: int, options: Options, partition: Partition | None = None) -> Layout:
    """The layout for planes of this shape, or for blocks that are cut already."""
    teams = 1
    if partition is None:
        grid, teams = _grid_and_teams(shape, planes, ranks, options)
        partition = Partition.even(shape, grid)
    grid = partition.grid
    sides = [min(map(len, spans)) for spans in partition]
    overlap = options.overlap or (_default_overlap(sides[0], options), _default_overlap(sides[1], options))
    cut_axes = [axis for axis in range(2) if grid[axis] > 1]
    halo = [0, 0]
    for axis in cut_axes:
        if sides[axis] < _least_side(overlap[axis], options):
            raise InputError(
                f"a {shape[0]} x {shape[1]} image on a {_text(grid)} grid has blocks of {sides[0]} x {sides[1]}, "
                f"too small for that many ranks: {_need(options)}"
            )
        halo[axis] = _halo(overlap[axis], options)
        wanted = stage_needs(2, options).wanted_halo
        if sides[axis] >= wanted and options.method != "schwarz":  # whose checkpoints hold whole frames
            halo[axis] = max(halo[axis], wanted)
    complete = replace(
        options,
        grid=grid,
        overlap=overlap,
        projection=_projection(partition, options),
        relaxation=options.relaxation or 1 / 2 ** len(cut_axes),  # one over the number of colours
    )
    deck = 1
    if not cut_axes:
        deck = deck_size(partition.shape, math.ceil(planes / teams), options)
    return Layout(partition, (halo[0], halo[1]), teams, complete, deck)


def _grid_and_teams(shape: Shape, planes: int, ranks: int, options: Options) -> tuple[tuple[int, int], int]:
    """Return the process grid and the number of teams.

    All ranks share each plane, unless the planes are many and small.
    """
    if options.grid:
        needed = math.prod(options.grid)
        if needed != ranks:
            raise InputError(f"--grid {_text(options.grid)} needs {needed} ranks, but the job has {ranks}")
        return options.grid, 1
    grid = _best_grid(shape, ranks, options)
    pieces = planes // 3 if options.colour == "joint" else planes
    are_small = pieces >= ranks and math.prod(shape) <= _SMALL_PLANE and options.method != "schwarz"
    if planes > 1 and (are_small or grid is None):
        return (1, 1), ranks
    if grid is None:
        raise InputError(
            f"a {shape[0]} x {shape[1]} image is too small for {ranks} ranks: {_need(options)}; use fewer ranks"
        )
    return grid, 1


def _projection(partition: Partition, options: Options) -> str:
    if options.projection != "auto":
        return options.projection
    # Schwarz repeats the transforms in every inner iteration anyway.
    if partition.grid[1] <= _MOST_BLOCK_DCT_COLUMNS or options.method == "schwarz":
        return "block-dct"
    return "slabs" if len(partition.columns[0]) >= _LEAST_SLAB * max(partition.grid[0], 8) else "transpose"


def _text(pair: tuple[int, int]) -> str:
    return f"{pair[0]}x{pair[1]}"


def _halo(overlap: int, options: Options) -> int:
    """Schwarz's overlap straddles the cut, and its operators reach two pixels further."""
    depth = math.ceil(overlap / 2) + 2 if options.method == "schwarz" else overlap
    return max(depth, stage_needs(2, options).halo)


def _least_side(overlap: int, options: Options) -> int:
    return max(overlap, _halo(overlap, options))


def _default_overlap(side: int, options: Options) -> int:
    wanted = {"primal-dual": SWEEP + 1, "schwarz": _SCHWARZ_OVERLAP, "chambolle": _CHAMBOLLE_OVERLAP}[options.method]
    return next((width for width in range(wanted, 1, -1) if _least_side(width, options) <= side), 1)


def _least_sides(options: Options) -> list[int]:
    overlap = options.overlap or (1, 1)
    return [_least_side(width, options) for width in overlap]


def _need(options: Options) -> str:
    rows, columns = _least_sides(options)
    cause = f"--overlap {_text(options.overlap)} is too wide, as it needs" if options.overlap else "they need"
    return f"{cause} blocks of at least {rows} x {columns} pixels"


def _best_grid(shape: Shape, ranks: int, options: Options) -> tuple[int, int] | None:
    """The grid with the least halo. Cutting rows costs extra, since the DCT runs along them."""

    def fits(grid: tuple[int, int]) -> bool:
        for parts, size, least in zip(grid, shape, _least_sides(options), strict=True):
            if parts > 1 and size // parts < least:
                return False
        return True

    def cost(grid: tuple[int, int]) -> float:
        halo = sum(min(parts - 1, 2) * (SWEEP + 1) * parts / size for parts, size in zip(grid, shape, strict=True))
        if grid[1] > 1 and options.method != "schwarz":
            return halo + _SPLIT_ROWS_COST
        return halo

    wide = [(n, ranks // n) for n in range(1, math.isqrt(ranks) + 1) if ranks % n == 0]
    grids = [(rows, columns) for columns, rows in wide] + wide
    return min(filter(fits, grids), key=cost, default=None)
