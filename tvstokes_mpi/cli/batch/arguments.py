"""`tvstokes batch`: from its arguments to the batch."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from tvstokes_mpi.cli.batch.command import Batch, run_batch
from tvstokes_mpi.cli.batch.items import ending_of
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.communicator import Communicator, ranks_of


def batch(arguments: dict[str, Any], comm: Communicator | None) -> None:
    """Collective: run the command."""
    ranks = ranks_of(comm)
    with ranks.aborting():
        with ranks.together():
            asked = _checked(arguments)
        run_batch(asked, ranks)


def _checked(arguments: dict[str, Any]) -> Batch:
    inputs = arguments.pop("inputs")
    folder = Path(arguments.pop("into"))
    kind = arguments.pop("format")
    part, parts = _part(arguments.pop("part"))
    takes_all = arguments["series"] == "all"
    if takes_all:
        arguments["series"] = None
        if arguments["dataset"]:
            raise InputError("--series all takes every image of a file, and --dataset one; give only one of them")
    if arguments["checkpoint_every"] and not arguments["resume"]:
        raise InputError("--checkpoint-every needs --resume, which gives each large file a checkpoint")
    if arguments["resume"]:
        arguments["checkpoint"] = folder  # stands for the one beside each output
    options = replace(Options.check(arguments), checkpoint=None)
    return Batch(inputs, folder, ending_of(kind) if kind else None, takes_all, options, part, parts)


def _part(text: str | None) -> tuple[int, int]:
    if text is None:
        return 0, 1
    found = re.fullmatch(r"(\d+)/(\d+)", text)
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise InputError(f"--part must be K/N with K from 1 to N, such as 2/10, not {text!r}")
    return int(found[1]) - 1, int(found[2])
