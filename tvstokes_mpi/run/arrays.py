"""A run on arrays: a whole image, in memory or read in parts, or one block of it on each rank."""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from tvstokes_mpi.blas import with_one_blas_thread
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.axes import Axes, tau_axes
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.io.reading import lazy
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Box, Partition, lay_out
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Reader
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.pieces import with_colour_settled
from tvstokes_mpi.planning.strategy import decide
from tvstokes_mpi.restart.moments import Restart
from tvstokes_mpi.run.surveyed import Surveyed
from tvstokes_mpi.run.tiled import TiledRun
from tvstokes_mpi.run.warmup import own_bytes
from tvstokes_mpi.run.whole import Run
from tvstokes_mpi.threads import ALONE, Threads
from tvstokes_mpi.workspace import Array


@with_one_blas_thread
def run_arrays(block: Any, options: Options, ranks: Ranks, out: Any = None) -> tuple[Any, Array | None, dict[str, Any]]:
    """Collective: this rank's blocks of the image and of tau, and the report."""
    with ranks.together():
        if ranks.size > 1 and (options.volume or options.tile or options.memory):
            raise InputError("blocks that are in memory cannot be solved as a volume or in tiles; use denoise_file")
        name = "the image" if ranks.size == 1 else f"the block of rank {ranks.rank}"
        stack = Stack(lazy.stored(block, name) if lazy.is_lazy(block) else Stored(_as_array(block), name), options)
        if out is not None:
            lazy.check_out(out, block, stack.axes.shape, options)
    partition = _partition(stack, options.grid or (ranks.size, 1), ranks)
    stack.name = "the image"
    stack.place(partition.block(ranks.rank), partition.shape)
    options, size = with_colour_settled(options, stack), math.prod(stack.axes.shape)
    held = (
        size * np.dtype(options.output_dtype or options.precision).itemsize * ((out is None) + 2 * bool(options.save))
    )
    plan = decide(stack, options, ranks, own_bytes(ranks, options), held, None, partition, lazy.chunks_of(out))

    with ExitStack() as cleanup:
        if isinstance(plan, Layout):
            if lazy.is_lazy(block) and out is None and options.memory is None:  # it fits, and is then read only once
                stack.read_from(np.asarray(block))
            run: Surveyed = Run(stack, plan, ranks, cleanup)
        else:
            run = TiledRun(
                plan, ranks, None, lazy.temporary_destination(cleanup) if stack.stored.is_encoded else None, 0
            )
        cleanup.callback(run.display.clear)
        run.settle({})
        chosen = options.output_dtype if out is None else out.dtype
        dtype = run.result_type(None if chosen is None else np.dtype(chosen).newbyteorder("="))
        field = tau_axes(stack.axes)
        field = replace(field, shape=(*field.shape[:-2], *partition.extended().block(ranks.rank).shape))
        image = np.empty(stack.axes.shape, dtype) if out is None else out
        tau = np.empty(field.shape, run.result_type(None)) if options.save else None
        workers = plan.options.workers if isinstance(plan, Layout) else 1 if options.memory else options.workers
        sink = _Arrays({"denoised": (image, stack.axes), "tau": (tau, field)}, Threads(workers))
        report = run.solve(dtype, sink, Restart(), {})
        run.warn(report)
        return image, tau, report


class _Arrays:
    """A `Sink`. An array in chunks gets whole rows of them, or whole tiles, so that each is encoded about once."""

    def __init__(self, arrays: dict[str, tuple[Any, Axes]], threads: Threads) -> None:
        self._arrays, self._threads = arrays, threads

    def _put(self, name: str, parts: Iterable[tuple[int, Box, Box, Reader]]) -> None:
        """Each part is a plane, a box of it, the box that the array covers, and a reader."""
        array, axes = self._arrays[name]

        def put(part: tuple[int, Box, Box, Reader]) -> None:
            plane, box, covered, read = part
            array[axes.index(plane, *box.within(covered))] = read(box)
            lazy.forget_pages(array)

        (self._threads if type(array) is np.ndarray else ALONE).map(put, parts)

    def write(self, team: Ranks, name: str, plane: int, block: Box, read: Reader) -> int:
        array, axes = self._arrays[name]
        chunks = lazy.chunks_of(array)
        boxes = block.tiles((chunks[axes.y], chunks[axes.x]) if chunks else (1, 1))
        self._put(name, [(plane, box, block, read) for box in boxes])
        return 0

    def write_tile(self, box: Box, planes: Iterable[tuple[int, Reader]]) -> int:
        array, axes = self._arrays["denoised"]
        if not lazy.chunks_of(array):
            self._put("denoised", ((n, part, Box.of((0, 0)), read) for n, read in planes for part in box.tiles()))
            return 0
        results = {}
        for plane, read in planes:
            results[plane] = np.empty(box.shape, array.dtype)
            for piece in box.tiles():
                results[plane][piece.within(box)] = read(piece)
        first, last = (axes.index(end(results), *box.slices) for end in (min, max))
        if along := [axis for axis in axes.others if first[axis] != last[axis]]:
            index = tuple(slice(first[n], last[n] + 1) if n in along else each for n, each in enumerate(first))
            array[index] = np.stack(list(results.values()), sum(axis < along[0] for axis in (axes.y, axes.x)))
        else:
            array[first] = results.popitem()[1]
        return 0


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
