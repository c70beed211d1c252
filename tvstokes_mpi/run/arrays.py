"""A run on arrays: a whole image, in memory or read in parts, or one block of it on each rank."""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.passes import Passes
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.image import lazy
from tvstokes_mpi.io.image.arrays import Writable
from tvstokes_mpi.io.image.axes import tau_axes
from tvstokes_mpi.io.image.description import Axis, Description
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.io.reading import labelled, unpacking
from tvstokes_mpi.io.reading.arrays import HasMaskedPixels, load, open_array, temporary_file
from tvstokes_mpi.io.reading.scan import Extras, SurveyProgress
from tvstokes_mpi.io.writing.arrays import ArraySink, Target, check_out, safe_to_write
from tvstokes_mpi.io.writing.conversion import result_type
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Partition
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import partition_of_blocks
from tvstokes_mpi.planning.budget import Budget
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.pieces import has_colours, with_colour_chosen
from tvstokes_mpi.planning.sizing import report_bytes
from tvstokes_mpi.planning.strategy import Plan, batching_of, decide, file_threads
from tvstokes_mpi.restart.checkpoints import Checkpoints
from tvstokes_mpi.restart.ledger import Ledger
from tvstokes_mpi.run.cautions import warn_of
from tvstokes_mpi.run.display import Display
from tvstokes_mpi.run.engine import start_engine
from tvstokes_mpi.run.report import build_report, completed
from tvstokes_mpi.run.result import Result
from tvstokes_mpi.run.room import fitting_plan
from tvstokes_mpi.run.survey import survey_planes
from tvstokes_mpi.system.blas import with_one_blas_thread
from tvstokes_mpi.system.threads import Threads
from tvstokes_mpi.workspace import Array


@with_one_blas_thread
def run_arrays(given: ArrayLike, options: Options, ranks: Ranks, out: Writable | None = None) -> Result:
    """Collective: denoise an array, which on several ranks is this rank's block of the image."""
    block = given
    axes: tuple[Axis, ...] = ()
    with ranks.together():
        if ranks.size > 1 and (options.volume or options.tile or options.memory):
            raise InputError("blocks that are in memory cannot be solved as a volume or in tiles; use denoise_file")
        if labelled.is_labelled(given):
            axes = labelled.axes_of(given)
        if ranks.size > 1 or not lazy.is_lazy(given):
            block = load(given)
    has_masked_pixels = any(ranks.collect(not lazy.is_lazy(block) and np.ma.is_masked(block)))
    try:
        result = _run(block, axes, options, ranks, out, has_masked_pixels)
    except HasMaskedPixels:  # that shows in the survey, before anything is written
        result = _run(block, axes, options, ranks, out, has_masked_pixels=True)
    if labelled.is_labelled(given) and out is None:
        return replace(result, image=labelled.like(given, result.image))
    return result


def stack_of(given: Any, name: str, options: Options) -> Stack:
    """Open a caller's array, of which only samples will be read."""
    axes = labelled.axes_of(given) if labelled.is_labelled(given) else ()
    return _stack_of(open_array(given, name, has_masked_pixels=lazy.is_lazy(given)), axes, options)


def _stack_of(stored: Stored, axes: tuple[Axis, ...], options: Options) -> Stack:
    """The names of the `axes` say which are the planes' only where the options leave that open."""
    if not axes:
        return Stack(stored, options)
    named = replace(stored, description=Description(axes))
    try:
        by_options = Stack(stored, options).axes
    except InputError:
        return Stack(named, options)
    return Stack(named, options, by_options)


def _run(
    block: ArrayLike,
    axes: tuple[Axis, ...],
    options: Options,
    ranks: Ranks,
    out: Writable | None,
    has_masked_pixels: bool,
) -> Result:
    with ranks.together():
        name = "the image" if ranks.size == 1 else f"the block of rank {ranks.rank}"
        stack = _stack_of(open_array(block, name, has_masked_pixels), axes, options)
        if out is not None:
            check_out(out, stack.axes.shape, options)
    partition = _partition(stack, options.grid or (ranks.size, 1), ranks)
    stack.name = "the image"
    stack.place(partition.block(ranks.rank), partition.shape)
    options = with_colour_chosen(options, stack)
    held = _result_bytes(stack, options, out)
    decision = partial(decide, stack, options, held=held, partition=partition, out_chunks=lazy.chunks_of(out))
    plan = fitting_plan(stack, options, ranks, decision, held)

    with ExitStack() as cleanup:
        image = None
        if out is not None:
            image = cleanup.enter_context(safe_to_write(out, block))
        passes = Passes(ranks, Path("the image"), threads=Threads(file_threads(plan, stack, None)))
        if isinstance(plan, Layout) and lazy.is_lazy(block) and out is None and options.memory is None:
            stack.read_from(_whole(stack))  # it fits, and is then read only once
        elif stack.stored.is_encoded and batching_of(plan, stack, None).unpacks:
            _unpack(stack, passes, cleanup)
        result = _solve(stack, plan, partition, passes, image, cleanup)
    if out is None:
        return result
    return replace(result, image=cast(Array, out))


def _unpack(stack: Stack, passes: Passes, cleanup: ExitStack) -> None:
    path = temporary_file(cleanup)
    if path and unpacking.make_room(stack, path, passes, keep_free=0):
        unpacking.unpack(stack, path, passes, cleanup)


def _whole(stack: Stack) -> Array:
    with reading(stack.name):
        return np.asarray(stack.stored.array[(slice(None),) * len(stack.axes.shape)])


def _result_bytes(stack: Stack, options: Options, out: Writable | None) -> int:
    """Of the arrays and the report that the run makes for its caller."""
    arrays = 0
    if out is None:
        arrays += 1
    if options.save:
        arrays += 2
    itemsize = np.dtype(options.output_dtype or options.precision).itemsize
    return arrays * math.prod(stack.axes.shape) * itemsize + report_bytes(stack, options)


def _solve(
    stack: Stack, plan: Plan, partition: Partition, passes: Passes, image: Writable | None, cleanup: ExitStack
) -> Result:
    """Into `image`, or into a new array if that is None."""
    options = plan.options
    ranks = passes.ranks
    display = Display(options, ranks.rank, stack.axes.count)
    cleanup.callback(display.clear)
    surveys = survey_planes(stack, options, passes, SurveyProgress(), Extras())
    engine = start_engine(stack, plan, surveys, passes, cleanup, display)
    engine.plan_batches(None)

    chosen = None
    if image is not None:
        chosen = np.dtype(image.dtype).newbyteorder("=")
    elif options.output_dtype:
        chosen = np.dtype(options.output_dtype)
    dtype = result_type(chosen, options, stack, surveys)
    if image is None:
        image = np.empty(stack.axes.shape, dtype)
    targets = {"denoised": Target(image, stack.axes)}
    tau = None
    if options.save:
        axes = tau_axes(stack.axes)
        axes = replace(axes, shape=(*axes.shape[:-2], *partition.extended().block(ranks.rank).shape))
        tau = np.empty(axes.shape, result_type(None, options, stack, surveys))
        targets["tau"] = Target(tau, axes)

    workers = options.workers
    if isinstance(plan, Budget) and options.memory:  # which has no room for further threads
        workers = 1
    ledger = Ledger(engine.work)
    engine.solve(dtype, ArraySink(targets, Threads(workers)), ledger, Checkpoints())
    report = completed(build_report(engine, ledger, surveys, dtype, ranks), ranks)
    display.summarise(report, has_colours(stack))
    if ranks.rank == 0:
        warn_of(report, surveys, stack.dtype)
    return Result(cast(Array, image), report, tau)


def _partition(stack: Stack, grid: tuple[int, int], ranks: Ranks) -> Partition:
    """Return the image that the ranks' blocks make up, in reading order."""
    if len(set(ranks.collect((stack.axes.counts, stack.dtype)))) > 1:
        raise InputError("the blocks differ in their type or in their number of planes")
    return partition_of_blocks(ranks, stack.shape, grid)
