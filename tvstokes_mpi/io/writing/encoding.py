"""Giving a full stage the output's final form."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from tvstokes_mpi.io.disk.files import remove
from tvstokes_mpi.io.disk.packing import Destination
from tvstokes_mpi.io.formats.base import Outcome
from tvstokes_mpi.io.writing.stage import Stage


def final_outcome(stage: Stage, report: dict[str, Any]) -> Outcome:
    """Collective: all that the output will say about its pixels."""
    outcome = replace(stage.outcome, report=report)
    if stage.output.writer.needs_statistics:
        stage.flush()
        markers = stage.output.stack.description.markers
        outcome.statistics = stage.arrays()["denoised"].statistics(stage.ranks, markers)
    return outcome


def pack(stage: Stage, outcome: Outcome) -> Path:
    """Collective: write an output that is not in place from its stage, and return its hidden name."""
    packed = stage.claim.file("finished")
    destination = Destination(stage.ranks, packed, stage.output.target, stage.check_for_signal)
    try:
        stage.output.writer.pack(destination, stage.arrays(), outcome)
    except BaseException:
        remove(packed)
        raise
    return packed
