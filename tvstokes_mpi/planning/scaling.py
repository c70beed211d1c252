"""A model of a run's messages and time, for any number of ranks. docs/performance.md has its fit and its limits."""

import math
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.noise.patches import PATCH, PATCHES
from tvstokes_mpi.options import SWEEP
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.poisson.columns import MOST_ALLREDUCE_ROWS
from tvstokes_mpi.poisson.transforms import fast_length, strip_height

_SMALL_REDUCTIONS = 18  # gap checks, the survey, and agreement on errors
TYPICAL_ITERATIONS = (64, 32)  # of the two steps of the default method, on a photograph with the default parameters


@dataclass(frozen=True)
class Hardware:
    """Seconds. Those per pixel are for float32 on one Zen 3 core."""

    tangent_iteration: float = 1.9e-9
    image_iteration: float = 0.75e-9
    transforms: float = 5e-9  # forward and back, along x
    remainder: float = 40e-9  # all else: set-up, sweeps along y, gap checks
    refinement: float = 25e-9
    plane: float = 2.7e-3  # for each plane, however small
    latency: float = 16e-6  # per message, as fitted by scripts/count_traffic.py; mostly Python's
    per_byte: float = 1 / 0.5e9  # assumed: a rank's share of its node's link, far below the fit within a node


@dataclass
class Traffic:
    """What the busiest rank sends. A reduction over n ranks counts as log2(n) messages and twice its bytes."""

    messages: float = 0
    volume: float = 0

    def send(self, count: float, volume: float) -> None:
        self.messages += count
        self.volume += volume

    def reduce(self, ranks: int, count: float, volume: float) -> None:
        self.send(count * math.ceil(math.log2(ranks)), 2 * volume * (ranks - 1) / ranks)


def _frame(layout: Layout) -> list[float]:
    """The sides of the largest frame."""
    axes = zip(layout.partition.shape, layout.partition.grid, layout.halo, strict=True)
    return [size / parts + min(parts - 1, 2) * halo for size, parts, halo in axes]


def traffic(layout: Layout, iterations: tuple[int, int] = TYPICAL_ITERATIONS) -> Traffic:
    """For one plane by the primal-dual method, with two Poisson solves."""
    (rows, columns), (height, width) = layout.partition.grid, layout.partition.extended().shape
    ranks, itemsize, total = rows * columns, np.dtype(layout.options.precision).itemsize, Traffic()
    if ranks == 1:
        return total

    per_exchange = min(min(depth for depth in layout.halo if depth) - 1, SWEEP)
    first, second = (math.ceil(count / per_exchange) for count in iterations)
    exchanges, planes = first + second + 6, 7 * first + 3 * second + 7
    for parts, depth, side in zip((rows, columns), layout.halo, reversed(_frame(layout)), strict=True):
        total.send(exchanges * min(parts - 1, 2), planes * min(parts - 1, 2) * depth * side * itemsize)

    length, block_rows = fast_length(width), height / rows
    sweeps, partial_sums = 2 if length > width else 1, 2 * 8 * length / columns
    for _ in range(2):
        if layout.options.projection == "transpose":
            strips = math.ceil(block_rows / (strip_height(length) * columns))
            total.send(
                4 * strips * (columns - 1), 2 * block_rows * (width + length) * (columns - 1) / columns**2 * itemsize
            )
        else:
            total.reduce(columns, 2 * math.ceil(block_rows / strip_height(length)), 2 * block_rows * length * itemsize)
        total.reduce(rows, sweeps + 1, sweeps * partial_sums + 8 * height)
        if rows <= MOST_ALLREDUCE_ROWS:
            total.reduce(rows, sweeps, sweeps * rows * partial_sums)
        else:
            rounds = sweeps * (math.floor(math.log2(rows - 1)) + 1)
            total.send(2 * rounds, rounds * partial_sums)
        total.reduce(ranks, sweeps - 1, 8 * height * (sweeps - 1))
    samples = 1 if layout.options.noise_model == "white" else 2
    total.reduce(ranks, _SMALL_REDUCTIONS + samples, samples * PATCHES * PATCH**2 * itemsize)
    return total


def seconds(layout: Layout, hardware: Hardware, iterations: tuple[int, int] = TYPICAL_ITERATIONS) -> float:
    """The time of both steps for one plane, with a core for each rank."""
    repeats = layout.partition.grid[1] if layout.options.projection == "block-dct" else 1
    per_pixel = iterations[0] * hardware.tangent_iteration + iterations[1] * hardware.image_iteration
    per_pixel += layout.options.refine * hardware.refinement
    per_pixel += 2 * repeats * hardware.transforms + hardware.remainder
    sent = traffic(layout, iterations)
    computing = per_pixel * math.prod(_frame(layout)) * np.dtype(layout.options.precision).itemsize / 4
    return computing + sent.messages * hardware.latency + sent.volume * hardware.per_byte
