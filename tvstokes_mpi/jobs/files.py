"""A run from file to file."""

import json
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tvstokes_mpi import signals
from tvstokes_mpi.io.output import Output
from tvstokes_mpi.io.paths import check_room, check_targets, real, write_whole
from tvstokes_mpi.io.source import open_stack
from tvstokes_mpi.io.stack import Stack
from tvstokes_mpi.jobs import preview
from tvstokes_mpi.jobs.checkpoints import Checkpoints
from tvstokes_mpi.jobs.migration import as_begun, saved_header
from tvstokes_mpi.jobs.run import Run
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.layout import Layout, arrange
from tvstokes_mpi.planning.pieces import with_colour_settled
from tvstokes_mpi.planning.sizing import check_fit, checkpoint_bytes
from tvstokes_mpi.stages.restart import Restart

_STANDARD_OUTPUT = Path("-")


def run_files(source: Path, target: Path, options: Options, ranks: Ranks) -> dict[str, Any]:
    """Collective: everything that can be refused is refused before the solve, the quick checks first."""
    with ExitStack() as cleanup:
        if options.checkpoint:
            cleanup.enter_context(signals.listening())
        with ranks.together():
            stack = open_stack(source, options, cleanup)
        saved = saved_header(options, ranks)
        with ranks.together():
            options = with_colour_settled(as_begun(options, saved), stack)
            layout = arrange(stack.shape, stack.axes.count, ranks.size, options)
            output = Output(target, stack, options, ranks)
        check_fit(layout, stack, ranks)
        with ranks.together():
            if ranks.rank == 0:
                _check_destinations(target, stack, layout)
        checkpoints = options.checkpoint and Checkpoints(
            options.checkpoint, saved, stack, layout.options, ranks, output
        )
        output.claim(cleanup)

        run = Run(stack, layout, ranks, cleanup)
        dtype = run.result_type(output.dtype)
        if output.may_widen and run.is_faint():
            dtype = run.result_type(None)
            run.display.say(f"these counts are too low for whole numbers to hold the result, so it will be {dtype}")
        if checkpoints:
            checkpoints.take_up(run.surveys, dtype, mid_plane=layout.teams == 1)
        else:
            output.prepare(dtype, None)
        report = run.solve(dtype, output.write, checkpoints or Restart())

        output.flush()
        with ExitStack() as reading_back:
            views = options.preview and preview.gather(ranks, stack, output.written(reading_back))
        output.finish(report)
        if checkpoints:
            checkpoints.remove()
        with ranks.together():
            if ranks.rank == 0 and options.report:
                _write_report(options.report, report, options.overwrite)
            if ranks.rank == 0 and options.preview and views:
                write_whole(options.preview, preview.draw(views, report), options.overwrite)
        run.warn(report)
        run.display.say(f"wrote {target} as {dtype}")
        return report


def _check_destinations(target: Path, stack: Stack, layout: Layout) -> None:
    options = layout.options
    paths = {"output": target, "report": options.report, "preview": options.preview, "checkpoint": options.checkpoint}
    targets = {role: path for role, path in paths.items() if path and (role, path) != ("report", _STANDARD_OUTPUT)}
    replaceable = set(targets) if options.overwrite else {"checkpoint"} if options.resume else set()
    check_targets(targets, stack.stored.files, replaceable)
    if options.preview:
        preview.check(options.preview)
    if options.checkpoint:
        copies = 1 if options.checkpoint.exists() else 2
        check_room(real(options.checkpoint).parent, copies * checkpoint_bytes(layout), "checkpoints")


def _write_report(path: Path, report: dict[str, Any], replace: bool) -> None:
    text = json.dumps(report, indent=2) + "\n"
    if path == _STANDARD_OUTPUT:
        sys.stdout.write(text)
    else:
        write_whole(path, text.encode(), replace)
