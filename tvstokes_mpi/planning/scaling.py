"""A model of a run's messages and time, for any number of ranks. docs/performance.md has its fit and its limits."""

import math
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.noise.patches import PATCH, PATCHES
from tvstokes_mpi.options.options import GRADIENT, SWEEP
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.poisson.columns import MOST_ALLREDUCE_ROWS
from tvstokes_mpi.poisson.transforms import fast_length, strip_height
from tvstokes_mpi.solvers import coarse
from tvstokes_mpi.solvers.primal_dual import has_room_for_coarse_start
from tvstokes_mpi.solvers.strips import REACH, hides_halo

_SMALL_REDUCTIONS = 21  # gap checks, the survey, and agreement on errors
# Of the two steps of the default method, on a photograph with the default parameters.
_TYPICAL_ITERATIONS, _TYPICAL_FOR_GRADIENT = (48, 32), (36, 28)


@dataclass(frozen=True)
class Hardware:
    """Seconds. Those per pixel are for float32 on one Zen 3 core."""

    tangent_iteration: float = 1.9e-9
    gradient_iteration: float = 1.6e-9
    coarse_start: float = 5e-9  # beside its iterations
    image_iteration: float = 0.75e-9
    transforms: float = 5e-9  # forward and back, along x
    column_transform: float = 60e-9  # per row of the whole grid, in float64 and at an awkward length
    slab: float = 4e-9  # the further passes of a solve by slabs
    remainder: float = 27e-9  # all else: set-up, sweeps along y, gap checks
    refinement: float = 18e-9
    plane: float = 1.2e-3  # for each plane, however small
    latency: float = 16e-6  # per message, as fitted by scripts/benchmarks/traffic.py; mostly Python's
    per_byte: float = 1 / 0.5e9  # assumed: a rank's share of its node's link, far below the fit within a node


@dataclass
class Traffic:
    """What the busiest rank sends. A reduction over n ranks counts as log2(n) messages and twice its bytes."""

    messages: float = 0
    volume: float = 0

    def send(self, count: float, volume: float) -> None:
        self.messages += count
        self.volume += volume

    def join(self, ranks: int, count: float, volume: float) -> None:
        """`volume` is that of all ranks' parts."""
        self.send(count * math.ceil(math.log2(ranks)), volume * (ranks - 1) / ranks)

    def reduce(self, ranks: int, count: float, volume: float) -> None:
        self.send(count * math.ceil(math.log2(ranks)), 2 * volume * (ranks - 1) / ranks)


def _frame(layout: Layout) -> list[float]:
    """The sides of the largest frame."""
    axes = zip(layout.partition.shape, layout.partition.grid, layout.halo, strict=True)
    return [size / parts + min(parts - 1, 2) * halo for size, parts, halo in axes]


def _iterations(layout: Layout) -> tuple[int, int]:
    return _TYPICAL_FOR_GRADIENT if layout.options.variant == GRADIENT else _TYPICAL_ITERATIONS


def _halos(layout: Layout, axis: int, exchanges: int, planes: float) -> Traffic:
    """Return the traffic of `exchanges` halo exchanges along an axis, which carry `planes` planes in all."""
    neighbours = min(layout.partition.grid[axis] - 1, 2)
    halo_bytes = layout.halo[axis] * _frame(layout)[1 - axis] * np.dtype(layout.options.precision).itemsize
    return Traffic(exchanges * neighbours, planes * neighbours * halo_bytes)


def _sweeps(layout: Layout, iterations: int) -> int:
    """Return the number of sweeps. Each has as many iterations as the halo allows."""
    depth = min((depth for depth in layout.halo if depth), default=SWEEP)
    return math.ceil(iterations / min(depth - 1, SWEEP))


def _field_planes(layout: Layout) -> int:
    """Return the number of planes in step 1's iterate: two of `u`, four of `p`, and any pressure."""
    return 6 if layout.options.variant == GRADIENT else 7


def _between_sweeps(layout: Layout, iterations: tuple[int, int]) -> tuple[int, int]:
    """The exchanges, and their planes in all. A step's first sweep needs none."""
    first, second = (_sweeps(layout, count) - 1 for count in iterations)
    return first + second, _field_planes(layout) * first + 3 * second


def _coarse_iterations(layout: Layout) -> tuple[int, ...]:
    """Return the iterations on each coarser grid.

    The model gives only step 1 a coarse start, as is usual for a photograph.
    """
    return coarse.ITERATIONS if has_room_for_coarse_start(layout.partition.shape) else ()


def _for_coarse_start(layout: Layout) -> tuple[int, float]:
    """The exchanges, and their planes in all, counted in planes of the image's own grid."""
    binned = _field_planes(layout) - 5  # the image, and any pressure
    exchanges, planes = 0, 0.0
    for level, iterations in enumerate(_coarse_iterations(layout), 1):
        between = _sweeps(layout, iterations) - 1
        exchanges += binned + between + 2  # the last two are of `p`, and before the finer grid's first sweep
        planes += (binned + (between + 2) * _field_planes(layout) + 4) / 2**level
    return exchanges, planes


def _has_slabs(layout: Layout) -> bool:
    return layout.options.projection == "slabs" and layout.partition.grid[1] > 1


def _down_columns(total: Traffic, rows: int, sweeps: int, length: float) -> None:
    """The partial sums of so many pairs of recurrences, over `length` frequencies on each rank."""
    partial_sums = 2 * 8 * length
    total.reduce(rows, sweeps, sweeps * partial_sums)
    if rows <= MOST_ALLREDUCE_ROWS:
        total.reduce(rows, sweeps, sweeps * rows * partial_sums)
    else:
        rounds = sweeps * (math.floor(math.log2(rows - 1)) + 1)
        total.send(2 * rounds, rounds * partial_sums)


def _through_slabs(total: Traffic, layout: Layout, height: int, width: int, solves: int) -> None:
    rows, columns = layout.partition.grid
    _down_columns(total, rows, 3 * solves, fast_length(math.ceil(width / columns)))
    total.join(rows, 2 * solves, solves * 5 * 8 * height)
    total.join(columns, 3 * solves, solves * 2 * 8 * columns * height / rows)
    total.reduce(rows, solves, 0)


def _through_rows(total: Traffic, layout: Layout, height: int, width: int, solves: int) -> None:
    rows, columns = layout.partition.grid
    itemsize = np.dtype(layout.options.precision).itemsize
    length = fast_length(width)
    block_rows = height / rows
    for _ in range(solves + 1):  # the first of two solves has its sources on the border, and only transforms back
        if layout.options.projection == "transpose":
            strips = math.ceil(block_rows / (strip_height(length) * columns))
            total.send(
                2 * strips * (columns - 1), block_rows * (width + length) * (columns - 1) / columns**2 * itemsize
            )
        else:
            total.reduce(columns, math.ceil(block_rows / strip_height(length)), block_rows * length * itemsize)
    total.reduce(columns, 2 * (solves - 1), 2 * (solves - 1) * (block_rows + width / columns) * itemsize)
    seals = solves if length > width else 0
    _down_columns(total, rows, solves + seals, length / columns)
    total.join(rows, solves, solves * height * itemsize)
    total.reduce(rows * columns, seals, 8 * height * seals)


def traffic(layout: Layout, iterations: tuple[int, int] | None = None) -> Traffic:
    """What the busiest rank sends for one plane, by the primal-dual method."""
    is_gradient = layout.options.variant == GRADIENT
    ranks = math.prod(layout.partition.grid)
    height, width = (layout.partition if is_gradient else layout.partition.extended()).shape
    itemsize = np.dtype(layout.options.precision).itemsize
    total = Traffic()
    if ranks == 1:
        return total

    solves = 1 if is_gradient else 2
    exchanges, planes = _between_sweeps(layout, iterations or _iterations(layout))
    coarse_exchanges, coarse_planes = _for_coarse_start(layout)
    for axis in (0, 1):
        halos = _halos(layout, axis, exchanges + coarse_exchanges + 3 + solves, planes + coarse_planes + 4 + solves)
        total.send(halos.messages, halos.volume)

    if _has_slabs(layout):
        _through_slabs(total, layout, height, width, solves)
    else:
        _through_rows(total, layout, height, width, solves)
    samples = 1 if layout.options.noise_model == "white" else 2
    total.reduce(ranks, _SMALL_REDUCTIONS + samples, samples * PATCHES * PATCH**2 * itemsize)
    return total


def seconds(layout: Layout, hardware: Hardware, iterations: tuple[int, int] | None = None) -> float:
    """The time of both steps for one plane, with a core for each rank and a link between any two."""
    options = layout.options
    rows, columns = layout.partition.grid
    height, width = _frame(layout)
    iterations = iterations or _iterations(layout)
    pixels = height * width * np.dtype(options.precision).itemsize / 4
    if options.variant == GRADIENT:
        first = hardware.gradient_iteration
        solves = 1
        transforms = hardware.transforms
    else:
        first = hardware.tangent_iteration
        solves = 2
        transforms = 1.5 * hardware.transforms  # the first solve only transforms back
    if options.projection == "block-dct":
        transforms *= columns

    per_pixel = transforms + hardware.remainder
    column_transforms = 2 * solves
    if options.refine:
        per_pixel += hardware.refinement
    if _has_slabs(layout):
        per_pixel += solves * hardware.slab
        column_transforms *= 2
    if on_coarse_grids := _coarse_iterations(layout):
        as_fine = sum(count / 4**level for level, count in enumerate(on_coarse_grids, 1))
        per_pixel += as_fine * first + hardware.coarse_start
    sweeping = pixels * (iterations[0] * first + iterations[1] * hardware.image_iteration)
    total = sweeping + pixels * per_pixel + column_transforms * layout.partition.shape[0] * hardware.column_transform
    if hides_halo(len(layout.partition.rows[0]), rows > 1):  # behind the sweeps, at the cost of a patch
        hidden = _halos(layout, 0, *_between_sweeps(layout, iterations)).volume * hardware.per_byte
        total += sweeping * 2 * REACH / height - min(hidden, sweeping * (1 - SWEEP / min(iterations)))
    sent = traffic(layout, iterations)
    return total + sent.messages * hardware.latency + sent.volume * hardware.per_byte
