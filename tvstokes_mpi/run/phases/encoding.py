"""Phase 5: prove that the stage is whole, give the output its final form, and make the report and the preview."""

from dataclasses import dataclass
from pathlib import Path

from tvstokes_mpi.io.writing.encoding import final_outcome, pack
from tvstokes_mpi.io.writing.verification import check_file_names
from tvstokes_mpi.run import preview
from tvstokes_mpi.run.phases.solving import Solved
from tvstokes_mpi.run.report import encoded


@dataclass(frozen=True)
class Encoded(Solved):
    """Only the names are left to give."""

    hidden_output: Path
    side_files: dict[str, bytes]  # on rank 0: what the report, the noise model and the preview hold, by role


def encode(run: Solved) -> Encoded:
    stage, output = run.work.stage, run.output
    outcome = final_outcome(stage, run.report)
    if output.is_in_place:
        stage.complete(outcome)
        run.work.verify()
        hidden = stage.path
    else:
        run.work.verify()
        hidden = pack(stage, outcome)
    with run.ranks.together():
        if run.ranks.rank == 0 and output.writer.names:
            check_file_names(hidden, output.writer.names, output.target)
    return Encoded(**vars(run), hidden_output=hidden, side_files=_side_files(run))


def _side_files(run: Solved) -> dict[str, bytes]:
    contents = {}
    if run.options.report and run.ranks.rank == 0:
        contents["report"] = encoded(run.report)
    if run.options.save_noise and run.ranks.rank == 0:
        contents["noise model"] = encoded(run.report["noise_model"])
    if run.options.preview:
        views = preview.gather(run.ranks, run.stack, run.work.stage.as_stack(), run.options)
        if run.ranks.rank == 0:
            contents["preview"] = preview.draw(views, run.report)
    return contents
