"""`tvstokes plan`."""

import json
import math
import re
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.description import Description, by_roles
from tvstokes_mpi.io.output import Output
from tvstokes_mpi.io.source import open_stack
from tvstokes_mpi.io.stack import Stack, Stored
from tvstokes_mpi.jobs.progress import duration
from tvstokes_mpi.machine import size_text
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning import scaling, sizing
from tvstokes_mpi.planning.layout import Layout, arrange
from tvstokes_mpi.planning.pieces import with_colour_settled

_MOST_RANKS = 1 << 20


def plan(arguments: dict[str, Any]) -> None:
    """Print what a job would need."""
    image, shape, ranks, memory, as_json = (
        arguments.pop(name) for name in ("input", "shape", "ranks", "memory", "json")
    )
    options = Options.check(arguments)
    if (image is None) == (shape is None):
        raise InputError("give either an image file or a shape, such as 50000x50000")
    if ranks is not None and not (ranks.isdecimal() and 0 < int(ranks) <= _MOST_RANKS):
        raise InputError(f"--ranks must be a whole number from 1 to {_MOST_RANKS}, not {ranks!r}")
    with ExitStack() as files:
        stack = _stack(image or shape, shape is not None, options, files)
        options = with_colour_settled(options, stack)
        room = None if memory is None else _bytes(memory)
        count = int(ranks) if ranks else math.prod(options.grid) if options.grid else _fewest(stack, options, room)
        figures = _figures(stack, arrange(stack.shape, stack.axes.count, count, options), count)
    if room is not None:
        figures["fits"] = figures["memory_per_rank"] <= room
    if launcher.speaks():
        print(json.dumps(figures, indent=2) if as_json else _table(figures))


def _stack(text: str, is_shape: bool, options: Options, files: ExitStack) -> Stack:
    match = re.fullmatch(r"(\d{1,9})[xX,](\d{1,9})", text)
    if match and (is_shape or not Path(text).exists()):
        shape = (3,) * (options.colour == "joint") + (int(match[1]), int(match[2]))
        return Stack(
            Stored(np.broadcast_to(np.float32(0), shape), "the image", Description(by_roles("CYX"[-len(shape) :])))
        )
    if is_shape:
        raise InputError(f"--shape must be rows by columns, such as 50000x50000, not {text!r}")
    return open_stack(Path(text), options, files)


def _bytes(text: str) -> int:
    """Powers of 1024, as in Slurm's --mem-per-cpu."""
    match = re.fullmatch(r"(\d+\.?\d*) ?([KMGT])(I?B)?", text.upper())
    if not match:
        raise InputError(f"--memory must be a size with a unit, such as 2G or 1800M, not {text!r}")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2]))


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
    rounds, hardware = together * math.ceil(stack.axes.count // together / layout.teams), scaling.Hardware()
    seconds = rounds * (scaling.seconds(layout, hardware) + hardware.plane)
    return {
        "shape": list(stack.axes.shape),
        "ranks": ranks,
        "grid": list(layout.partition.grid),
        "projection": options.projection,
        "memory_per_rank": _per_rank(stack, layout),
        "interpreter_memory": sizing.INTERPRETER_BYTES,
        "output_disk": Output(Path("planned.h5"), stack, options, Ranks()).disk_bytes(),
        "checkpoint_disk": 2 * sizing.checkpoint_bytes(layout),
        "scratch_disk_per_rank": sizing.workspace_bytes(layout),
        "seconds": seconds if options.method == "primal-dual" else None,
    }


def _table(figures: dict[str, Any]) -> str:
    size = {name: size_text(value) for name, value in figures.items() if "disk" in name or "memory" in name}
    apart = ", each rank taking whole planes" if math.prod(figures["grid"]) < figures["ranks"] else ""
    verdict = "" if figures.get("fits", True) else "; TOO MUCH for --memory, so use more ranks or --scratch"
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
        "time": f"roughly {duration(seconds)}, predicted, plus start-up and disk access"
        if seconds
        else "no model for this method",
    }
    return "\n".join(f"{name:22}{value}" for name, value in rows.items())
