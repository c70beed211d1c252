"""`tvstokes plan`."""

import json
import math
import re
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.cli.threads import default_workers
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.description import Description, by_roles
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.io.reading.source import open_stack
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.machine import size_text
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.planning import scaling, sizing
from tvstokes_mpi.planning.layout import Layout, arrange
from tvstokes_mpi.planning.pieces import piece_count, with_colour_settled
from tvstokes_mpi.planning.strategy import Budget
from tvstokes_mpi.planning.workers import thread_bytes
from tvstokes_mpi.restart.journal import journal_bytes
from tvstokes_mpi.run.display import duration
from tvstokes_mpi.run.timing import seconds_per_value

_MOST_RANKS = 1 << 20
_CHECKPOINT_BYTES = 1 << 17  # of a tiled run
_BEFORE_TILES = 1.5  # seconds for starting, and for settling the noise and the parameters


def plan(arguments: dict[str, Any]) -> None:
    """Print what a job would need."""
    image, shape, ranks, as_json = (arguments.pop(name) for name in ("input", "shape", "ranks", "json"))
    sizes = _sizes(image or shape or "", shape is not None)
    arguments["volume"] |= len(sizes) == 3
    room = Options.check({"memory": arguments.pop("memory")}).memory  # it may be asked of a run with --scratch too
    options = Options.check(arguments)
    if (image is None) == (shape is None):
        raise InputError("give either an image file or a shape, such as 50000x50000")
    if ranks is not None and not (ranks.isdecimal() and 0 < int(ranks) <= _MOST_RANKS):
        raise InputError(f"--ranks must be a whole number from 1 to {_MOST_RANKS}, not {ranks!r}")
    with ExitStack() as files:
        stack = _stand_in(sizes, options) if sizes else open_stack(Path(image), options, files)
        options, given = with_colour_settled(options, stack), int(ranks or 0)
        figures: dict[str, Any] = {}
        if not (options.volume or options.tile):
            count = given or (math.prod(options.grid) if options.grid else _fewest(stack, options, room))
            figures = _figures(stack, arrange(stack.shape, stack.axes.count, count, options), count)
            figures |= {} if room is None else {"fits": figures["memory_per_rank"] <= room}
        if not figures or not (figures.get("fits", True) or options.against_tiles):
            left = None if room is None else room - sizing.INTERPRETER_BYTES
            count = figures.get("ranks") or given or 1
            workers = options.workers if arguments["workers"] or count > 1 else default_workers()
            budget = Budget(stack, replace(options, memory=room, grid=None, overlap=None, workers=workers), count, left)
            figures = ({} if room is None else {"fits": True}) | figures | _tiled_figures(budget, is_real=not sizes)
    if launcher.speaks():
        print(json.dumps(figures, indent=2) if as_json else _table(figures))


def _sizes(text: str, is_shape: bool) -> tuple[int, ...]:
    """Empty for the name of a file."""
    if re.fullmatch(r"\d{1,9}([xX,]\d{1,9}){1,2}", text) and (is_shape or not Path(text).exists()):
        return tuple(map(int, re.split("[xX,]", text)))
    if is_shape:
        raise InputError(f"--shape must be two or three lengths, such as 50000x50000, not {text!r}")
    return ()


def _stand_in(sizes: tuple[int, ...], options: Options) -> Stack:
    roles = "C" * (options.colour == "joint") + "ZYX"[-len(sizes) :]
    array = np.broadcast_to(np.float32(0), (3,) * (options.colour == "joint") + sizes)
    return Stack(Stored(array, "the image", Description(by_roles(roles))), replace(Options(), volume=options.volume))


def _per_rank(stack: Stack, layout: Layout) -> int:
    return sizing.INTERPRETER_BYTES + stack.stored.resident + sizing.memory_bytes(layout, stack)


def _fewest(stack: Stack, options: Options, room: int | None) -> int:
    """Memory does not fall steadily with the rank count, so counts are tried in turn: all small ones, then rounder."""
    if room is None:
        return 1
    count = 1
    while count <= _MOST_RANKS:
        with suppress(InputError):
            if _per_rank(stack, arrange(stack.shape, stack.axes.count, count, options)) <= room:
                return count
        count += 1 << max(count.bit_length() - 7, 0)
    own = size_text(sizing.INTERPRETER_BYTES)
    raise InputError(f"no number of ranks fits in {size_text(room)} each; the interpreter alone takes {own}")


def _figures(stack: Stack, layout: Layout, ranks: int) -> dict[str, Any]:
    options, together = layout.options, 3 if layout.options.colour == "joint" else 1
    rounds, hardware = together * math.ceil(piece_count(stack, options) / layout.teams), scaling.Hardware()
    seconds = rounds * (scaling.seconds(layout, hardware) + hardware.plane)
    return {
        "shape": list(stack.axes.shape),
        "ranks": ranks,
        "grid": list(layout.partition.grid),
        "projection": options.projection,
        "memory_per_rank": _per_rank(stack, layout),
        "interpreter_memory": sizing.INTERPRETER_BYTES,
        "output_disk": Output(Path("planned.h5"), stack, options).disk_bytes(),
        "checkpoint_disk": 2 * sizing.checkpoint_bytes(layout),
        "scratch_disk_per_rank": sizing.workspace_bytes(layout),
        "tiles": None,
        "seconds": seconds if options.method == "primal-dual" else None,
    }


def _tiled_figures(budget: Budget, is_real: bool) -> dict[str, Any]:
    stack, options, cut = budget.stack, budget.options, budget.cut()
    options = replace(options, workers=budget.workers(cut))
    threads = (options.workers - 1) * thread_bytes(cut.largest_frame, options)
    count = cut.count * piece_count(stack, options)
    busiest = math.ceil(count / budget.ranks) * cut.values / cut.count
    return {
        "shape": list(stack.axes.shape),
        "ranks": budget.ranks,
        "grid": [1, 1],
        "projection": "block-dct",
        "memory_per_rank": sizing.INTERPRETER_BYTES + budget.bytes_for(cut) + threads,
        "interpreter_memory": sizing.INTERPRETER_BYTES,
        "output_disk": Output(Path("planned.h5"), stack, options).disk_bytes(),
        "checkpoint_disk": 2 * _CHECKPOINT_BYTES + journal_bytes(planes=0, tiles=count),
        "scratch_disk_per_rank": 0,
        "tiles": {"shape": list(cut.core), "margin": list(cut.margin), "count": count},
        "seconds": _BEFORE_TILES + busiest * seconds_per_value(stack, options, cut, is_real),
    }


def _table(figures: dict[str, Any]) -> str:
    size = {name: size_text(value) for name, value in figures.items() if "disk" in name or "memory" in name}
    apart = ", each rank taking whole planes" if math.prod(figures["grid"]) < figures["ranks"] else ""
    tiles = figures["tiles"]
    verdict = (
        "; the whole solve is TOO MUCH for --memory"
        if tiles
        else "; TOO MUCH for --memory, so use more ranks or --scratch"
    )
    verdict *= not figures.get("fits", True)
    seconds = figures["seconds"]
    rows = {
        "image": " x ".join(map(str, figures["shape"])),
        "ranks": figures["ranks"],
        "process grid": "{}x{}".format(*figures["grid"]) + apart,
        "projection": figures["projection"],
        "memory per rank": f"{size['memory_per_rank']}, {size['interpreter_memory']} of it Python's own{verdict}",
        "disk for the output": size["output_disk"],
        "disk for checkpoints": f"{size['checkpoint_disk']}, with --checkpoint",
        "disk for scratch": f"{size['scratch_disk_per_rank']} per rank, with --scratch",
        "time": f"roughly {duration(seconds)}, predicted, plus {'start-up and ' * (not tiles)}disk access"
        if seconds
        else "no model for this method",
    }
    if tiles:
        del rows["process grid"], rows["projection"], rows["disk for scratch"]
        core, margin = (" x ".join(map(str, tiles[key])) for key in ("shape", "margin"))
        rows["tiles"] = f"{tiles['count']} of {core}, with margins of {margin}"
    return "\n".join(f"{name:22}{value}" for name, value in rows.items())
