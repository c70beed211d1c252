"""`tvstokes denoise`."""

from pathlib import Path
from typing import Any

from tvstokes_mpi.parallel.communicator import Communicator, ranks_of
from tvstokes_mpi.run.agreed import agreed_options
from tvstokes_mpi.run.files import run_files


def denoise(arguments: dict[str, Any], comm: Communicator | None) -> None:
    """Collective: run the command. Unlike `denoise_file`, it never holds the reports of all planes."""
    source, target = arguments.pop("input"), arguments.pop("output")
    ranks = ranks_of(comm)
    with ranks.aborting():
        run_files(Path(source), target, agreed_options(arguments, ranks, files=True), ranks)
