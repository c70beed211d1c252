"""A run on arrays in memory: a whole image, or one block of it on each rank."""

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.stack import Stack, Stored, tau_axes
from tvstokes_mpi.jobs.run import Run
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Box, Partition, lay_out
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Reader
from tvstokes_mpi.planning.layout import arrange
from tvstokes_mpi.planning.pieces import with_colour_settled
from tvstokes_mpi.planning.sizing import check_fit
from tvstokes_mpi.stages.restart import Restart
from tvstokes_mpi.workspace import Array


def run_arrays(block: Any, options: Options, ranks: Ranks) -> tuple[Array, Array | None, dict[str, Any]]:
    """Collective: this rank's blocks of the image and of tau, and the report."""
    with ranks.together():
        stored = Stored(_as_array(block), "the image" if ranks.size == 1 else f"the block of rank {ranks.rank}")
        stack = Stack(stored, options)
    partition = _partition(stack, options.grid or (ranks.size, 1), ranks)
    stack.name = "the image"
    stack.place(partition.block(ranks.rank), partition.shape)
    options = with_colour_settled(options, stack)
    layout = arrange(stack.shape, stack.axes.count, ranks.size, options, partition)
    check_fit(
        layout,
        stack,
        ranks,
        extra=stored.array.size * np.dtype(options.precision).itemsize * (3 if options.save else 1),
    )

    with ExitStack() as cleanup:
        run = Run(stack, layout, ranks, cleanup)
        dtype = run.result_type(np.dtype(options.output_dtype) if options.output_dtype else None)
        field = tau_axes(stack.axes)
        field = replace(field, shape=(*field.shape[:-2], *partition.extended().block(ranks.rank).shape))
        image = np.empty(stack.axes.shape, dtype)
        tau = np.empty(field.shape, run.result_type(None)) if options.save else None

        def sink(team: Ranks, name: str, plane: int, block: Box, read: Reader) -> int:
            array, axes = (tau, field) if tau is not None and name == "tau" else (image, stack.axes)
            for tile in block.tiles():
                array[axes.index(plane, *tile.within(block))] = read(tile)
            return 0

        report = run.solve(dtype, sink, Restart(), {})
        run.warn(report)
        return image, tau, report


def _as_array(image: Any) -> Array:
    if np.ma.is_masked(image):
        return np.ma.filled(image.astype(np.promote_types(image.dtype, np.float32)), np.nan)
    try:
        return np.asarray(image)
    except ValueError as error:
        raise InputError(f"the image is not a rectangular array: {error}") from error


def _partition(stack: Stack, grid: tuple[int, int], ranks: Ranks) -> Partition:
    """The image that the ranks' blocks make up, in reading order."""
    if math.prod(grid) != ranks.size:
        raise InputError(f"the grid {grid[0]}x{grid[1]} needs {math.prod(grid)} ranks, but the job has {ranks.size}")
    shapes, kinds = zip(*ranks.collect((stack.shape, (stack.axes.counts, stack.dtype))), strict=True)
    if len(set(kinds)) > 1:
        raise InputError("the blocks differ in their type or in their number of planes")
    partition = Partition(lay_out([s[0] for s in shapes[:: grid[1]]]), lay_out([s[1] for s in shapes[: grid[1]]]))
    for rank, shape in enumerate(shapes):
        if shape != partition.block(rank).shape:
            raise InputError(
                f"the blocks do not tile an image on a {grid[0]}x{grid[1]} grid: rank {rank} has {shape}, "
                f"where its row and column call for {partition.block(rank).shape}"
            )
    return partition
