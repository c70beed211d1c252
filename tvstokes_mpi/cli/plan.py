"""`tvstokes plan`."""

import json
import math
import re
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.cli.threads import default_workers
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.description import Description, by_roles
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.io.reading.source import open_stack
from tvstokes_mpi.io.reading.unpacking import unpacked_bytes
from tvstokes_mpi.io.writing.output import Chunking, Output
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.parallel.communicator import Communicator
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning import scaling, sizing
from tvstokes_mpi.planning.batches import Batching
from tvstokes_mpi.planning.budget import Budget
from tvstokes_mpi.planning.layout import Layout, arrange
from tvstokes_mpi.planning.pieces import piece_count, with_colour_chosen
from tvstokes_mpi.planning.site import Site
from tvstokes_mpi.planning.strategy import Plan, batching_of, decide, exact_bytes, within_bound
from tvstokes_mpi.planning.workers import STACK_BYTES
from tvstokes_mpi.restart.journal import journal_bytes
from tvstokes_mpi.run import file_timing
from tvstokes_mpi.run.display import duration
from tvstokes_mpi.run.timing import seconds_per_value
from tvstokes_mpi.system.machine import size_text

_MOST_RANKS = 1 << 20
_CHECKPOINT_BYTES = 1 << 17  # of a tiled run
_SHORTEST_INTERVAL = 0.1  # seconds between checkpoints, as they wait for a sweep
# Seconds that no number of ranks shortens, from scripts/benchmarks/many_ranks.py.
_START = 1.3  # importing the libraries, starting MPI, and loading the kernels
_SETTINGS_OF_A_PLANE, _SETTINGS_OF_A_VOLUME = 0.2, 1.0  # choosing the noise and the parameters for tiles, on one rank


@dataclass(frozen=True)
class _Question:
    """The run that is asked about. `memory` is that of one rank."""

    stack: Stack
    is_real: bool  # or else only its shape is known
    output: Output
    chunking: Chunking | None
    memory: int | None


@dataclass(frozen=True)
class _Figures:
    """The keys of `--json`. Sizes are in bytes, and `seconds` includes those for reading, writing and checkpoints."""

    shape: list[int]
    ranks: int
    grid: list[int]
    projection: str
    memory_per_rank: int
    interpreter_memory: int
    output_disk: int
    input_disk: int
    checkpoint_disk: int
    scratch_disk_per_rank: int
    disk: int
    tiles: dict[str, Any] | None
    seconds: float | None
    reading_seconds: float
    writing_seconds: float
    checkpoint_seconds: float


def plan(arguments: dict[str, Any], comm: Communicator | None) -> None:
    """Print what a job would need. Every rank that was launched works it out alone."""
    image, target, shape, ranks, as_json = map(arguments.pop, ("input", "output", "shape", "ranks", "json"))
    sizes = _sizes(image or shape or "", shape is not None)
    if len(sizes) == 3:
        arguments["volume"] = True
    memory = Options.check({"memory": arguments.pop("memory")}).memory  # it may be asked of a run with --scratch too
    options = Options.check(arguments)
    if (image is None) == (shape is None):
        raise InputError("give either an image file or a shape, such as 50000x50000")
    if ranks is not None and not (ranks.isdecimal() and 0 < int(ranks) <= _MOST_RANKS):
        raise InputError(f"--ranks must be a whole number from 1 to {_MOST_RANKS}, not {ranks!r}")
    with ExitStack() as files:
        stack = _stand_in(sizes, options) if sizes else open_stack(Path(image), options, files, needs_pixels=False)
        options = with_colour_chosen(options, stack)
        target = target or "planned.h5"
        output = Output(Path(target), stack, replace(options, memory=memory), is_folder=target.endswith("/"))
        question = _Question(stack, not sizes, output, output.chunking(output.expected_dtype), memory)
        figures, fits = _answer(question, options, int(ranks or 0), has_workers=bool(arguments["workers"]))
    if not launcher.speaks():
        return
    if not as_json:
        print(_table(figures, fits))
    elif memory is None:
        print(json.dumps(asdict(figures), indent=2))
    else:
        print(json.dumps(asdict(figures) | {"fits": fits}, indent=2))


def _answer(question: _Question, options: Options, ranks: int, has_workers: bool) -> tuple[_Figures, bool]:
    """Return the figures, and whether what was asked for fits. `ranks` is 0 where the user has not said."""
    wants_tiles = options.volume or options.tile is not None
    if not ranks and not wants_tiles:
        ranks = math.prod(options.grid) if options.grid else _fewest(question, options)
    ranks = ranks or 1
    if options.against_tiles and not wants_tiles and not _fits_whole(question, options, ranks):
        unbounded = _decided(replace(question, memory=None), options, ranks)
        assert isinstance(unbounded, Layout)
        return _whole_figures(question, unbounded, ranks), False
    chosen = _decided(question, options, ranks)
    if isinstance(chosen, Layout):
        return _whole_figures(question, chosen, ranks), True
    if ranks == 1 and not has_workers:
        chosen = replace(chosen, options=replace(chosen.options, workers=default_workers()))
    return _tiled_figures(question, chosen), wants_tiles


def _decided(question: _Question, options: Options, ranks: int) -> Plan:
    """Return the plan of a run on so many ranks, on a machine with memory to spare."""
    options = replace(options, memory=question.memory)
    own = sizing.interpreter_bytes(ranks, options)
    return decide(question.stack, options, Site(ranks, Ranks()), own, chunking=question.chunking)


def _fits_whole(question: _Question, options: Options, ranks: int) -> bool:
    stack = question.stack
    need = exact_bytes(arrange(stack.shape, stack.axes.count, ranks, options), stack)
    return within_bound(need, replace(options, memory=question.memory), sizing.interpreter_bytes(ranks, options))


def _sizes(text: str, is_shape: bool) -> tuple[int, ...]:
    """Parse a shape such as 512x512. Return an empty tuple if the text is the name of a file."""
    if re.fullmatch(r"\d{1,9}([xX,]\d{1,9}){1,2}", text) and (is_shape or not Path(text).exists()):
        return tuple(map(int, re.split("[xX,]", text)))
    if is_shape:
        raise InputError(f"--shape must be two or three lengths, such as 50000x50000, not {text!r}")
    return ()


def _stand_in(sizes: tuple[int, ...], options: Options) -> Stack:
    roles = "ZYX"[-len(sizes) :]
    if options.colour == "joint":
        roles = "C" + roles
        sizes = (3, *sizes)
    array = np.broadcast_to(np.float32(0), sizes)
    return Stack(Stored(array, "the image", Description(by_roles(roles))), replace(Options(), volume=options.volume))


def _fewest(question: _Question, options: Options) -> int:
    """Memory does not fall steadily with the rank count, so counts are tried in turn: all small ones, then rounder."""
    if question.memory is None:
        return 1
    count = 1
    while count <= _MOST_RANKS:
        with suppress(InputError):
            if _fits_whole(question, options, count):
                return count
        count += 1 << max(count.bit_length() - 7, 0)
    own = size_text(sizing.interpreter_bytes(1, options))
    raise InputError(f"no number of ranks fits in {size_text(question.memory)} each; the interpreter alone takes {own}")


def _whole_figures(question: _Question, layout: Layout, ranks: int) -> _Figures:
    stack = question.stack
    options = layout.options
    batching = batching_of(layout, stack, question.chunking)

    hardware = scaling.Hardware()
    rounds = math.ceil(piece_count(stack, options) / layout.teams)
    if options.colour == "joint":
        rounds *= 3
    solving = rounds * (scaling.seconds(layout, hardware) + hardware.plane)
    checkpoint = sizing.checkpoint_bytes(layout)
    pause = file_timing.checkpoint_seconds(checkpoint / ranks) if layout.teams == 1 else 0.0
    figures = _with_files(question, options, batching, ranks, solving, pause, 2 * checkpoint)
    return replace(
        figures,
        grid=list(layout.partition.grid),
        projection=options.projection,
        memory_per_rank=figures.interpreter_memory + exact_bytes(layout, stack) + batching.memory,
        scratch_disk_per_rank=sizing.workspace_bytes(layout),
        seconds=figures.seconds if options.method == "primal-dual" else None,
    )


def _tiled_figures(question: _Question, budget: Budget) -> _Figures:
    stack = question.stack
    cut = budget.typical_cut
    batching = budget.batching(cut)
    options = replace(budget.options, workers=budget.workers(cut))
    count = cut.count * piece_count(stack, options)
    for_a_tile = cut.values / cut.count * seconds_per_value(stack, options, cut, question.is_real)
    for_settings = _SETTINGS_OF_A_VOLUME if options.volume else _SETTINGS_OF_A_PLANE
    solving = math.ceil(piece_count(stack, options) / budget.ranks) * for_settings
    solving += math.ceil(count / budget.ranks) * for_a_tile
    pause = for_a_tile / 2 if budget.ranks > 1 else 0.0  # as ranks wait for the last tile in hand
    checkpoints = 2 * _CHECKPOINT_BYTES + journal_bytes(planes=0, tiles=count)
    threads = (options.workers - 1) * (budget.thread_bytes(cut) - STACK_BYTES)
    figures = _with_files(question, options, batching, budget.ranks, solving, pause, checkpoints)
    return replace(
        figures,
        memory_per_rank=figures.interpreter_memory + budget.bytes_for(cut, batching) + threads,
        tiles={"shape": list(cut.core), "margin": list(cut.margin), "count": count},
    )


def _with_files(
    question: _Question,
    options: Options,
    batching: Batching,
    ranks: int,
    solving: float,
    pause: float,
    checkpoints: int,
) -> _Figures:
    """Add the figures for disk space and file access.

    The solve takes `solving` seconds, and a `pause` for each checkpoint.
    """
    stack = question.stack
    output_disk = question.output.disk_bytes(batching.is_direct)
    input_disk = unpacked_bytes(stack) if batching.unpacks else 0
    reading = file_timing.reading_seconds(stack, batching) / ranks
    writing = file_timing.writing_seconds(question.output, batching, question.is_real) / ranks
    seconds = _START + solving + reading + writing
    disk = output_disk + input_disk
    pauses = 0.0
    if options.checkpoint:
        pauses = pause * (seconds // max(options.checkpoint_every, pause, _SHORTEST_INTERVAL))
        disk += checkpoints
    return _Figures(
        shape=list(stack.axes.shape),
        ranks=ranks,
        grid=[1, 1],
        projection="block-dct",
        memory_per_rank=0,
        interpreter_memory=sizing.interpreter_bytes(ranks, options),
        output_disk=output_disk,
        input_disk=input_disk,
        checkpoint_disk=checkpoints,
        scratch_disk_per_rank=0,
        disk=disk,
        tiles=None,
        seconds=seconds + pauses,
        reading_seconds=reading,
        writing_seconds=writing,
        checkpoint_seconds=pauses,
    )


def _table(figures: _Figures, fits: bool) -> str:
    tiles = figures.tiles
    rows = {"image": _by(figures.shape), "ranks": str(figures.ranks)}
    if tiles:
        rows["tiles"] = f"{tiles['count']} of {_by(tiles['shape'])}, with margins of {_by(tiles['margin'])}"
    else:
        rows["process grid"] = "x".join(map(str, figures.grid))
        if math.prod(figures.grid) < figures.ranks:
            rows["process grid"] += ", each rank taking whole planes"
        rows["projection"] = figures.projection

    memory = f"{size_text(figures.memory_per_rank)}, {size_text(figures.interpreter_memory)} of it Python's own"
    if not fits and tiles:
        memory += "; the whole solve is TOO MUCH for --memory"
    elif not fits:
        memory += "; TOO MUCH for --memory, so use more ranks or --scratch"
    rows["memory per rank"] = memory

    rows["disk in all"] = f"{size_text(figures.disk)} at the peak, or less if the output compresses"
    rows["disk for the output"] = size_text(figures.output_disk)
    if figures.input_disk:
        rows["disk for the input"] = f"{size_text(figures.input_disk)}, to unpack it"
    rows["disk for checkpoints"] = f"{size_text(figures.checkpoint_disk)}, with --checkpoint"
    if not tiles:
        rows["disk for scratch"] = f"{size_text(figures.scratch_disk_per_rank)} per rank, with --scratch"

    rows["time"] = f"roughly {duration(figures.seconds)}, predicted" if figures.seconds else "no model for this method"
    rows["time for reading"] = duration(figures.reading_seconds)
    rows["time for writing"] = f"{duration(figures.writing_seconds)}, with encoding and reading back"
    if figures.checkpoint_seconds:
        rows["time for checkpoints"] = duration(figures.checkpoint_seconds)
    return "\n".join(f"{name:22}{value}" for name, value in rows.items())


def _by(sizes: list[int]) -> str:
    return " x ".join(map(str, sizes))
