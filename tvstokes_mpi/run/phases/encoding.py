"""Phase 5: prove that the stage is whole, give the output its final form, and make the report and the preview."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from tvstokes_mpi.io.disk.files import remove
from tvstokes_mpi.io.formats.base import Storage
from tvstokes_mpi.io.writing.encoding import encode_into
from tvstokes_mpi.io.writing.stages import ENCODED, direct_stage
from tvstokes_mpi.io.writing.stages.base import Stage
from tvstokes_mpi.run import preview, preview_figure
from tvstokes_mpi.run.json_text import json_parts
from tvstokes_mpi.run.phases.solving import Solved


@dataclass(frozen=True)
class Encoded(Solved):
    """A run whose files are complete. Only their names are left to give."""

    hidden_output: Path
    side_files: dict[str, Iterable[bytes]]  # on rank 0, by role: the parts of the report, noise model and preview


def encode(run: Solved) -> Encoded:
    """Collective: check the stage, and make the final files in the hidden folder."""
    stage = run.work.stage
    if stage.is_raw_copy and run.output.writer.storage is not Storage.WHOLE:
        stage = _encoded_copy(run)
    statistics = run.work.verify(stage)
    side_files = _side_files(run, stage)
    hidden = stage.finish(replace(stage.outcome, report=run.report, statistics=statistics))
    return Encoded(**vars(run), hidden_output=hidden, side_files=side_files)


def _encoded_copy(run: Solved) -> Stage:
    """Go on with an earlier run's, if nothing has touched it."""
    passes = run.output_passes()
    stage = direct_stage(run.output, run.dtype, run.claim, passes, ENCODED)
    run.cleanup.callback(stage.close)
    earlier = stage.find_earlier()
    if earlier and run.bookmarks.is_untouched(ENCODED, lambda: stage.stamp(earlier)):
        stage.take_over(earlier)
    else:
        passes.marks.clear()
    with stage.writing():
        if run.ranks.rank == 0:
            for path in set(run.claim.folder.glob(f"{ENCODED}-*")) - {stage.path}:
                remove(path)
    run.bookmarks.keep_stamp_of(ENCODED, lambda: stage.stamp(stage.path))
    stage.create()
    encode_into(stage, run.work.stage)
    return stage


def _side_files(run: Solved, stage: Stage) -> dict[str, Iterable[bytes]]:
    contents: dict[str, Iterable[bytes]] = {}
    if run.options.report and run.ranks.rank == 0:
        contents["report"] = json_parts(run.report)
    if run.options.save_noise and run.ranks.rank == 0:
        contents["noise model"] = json_parts(run.report["noise_model"])
    if run.options.preview:
        views = preview.gather(run.ranks, run.stack, stage.as_stack(), run.options)
        if run.ranks.rank == 0:
            contents["preview"] = [preview_figure.draw(views, run.report)]
    return contents
