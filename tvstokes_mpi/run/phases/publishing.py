"""Phase 6: give the report, the preview and the output their names.

The output comes last, so that where it is, the others are too. A receipt is written first, by which a later run of the
same job knows these files for its own.
"""

import sys
import warnings
from contextlib import suppress
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk import files
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.writing import publishing
from tvstokes_mpi.io.writing.targets import check_free, check_places
from tvstokes_mpi.restart.receipt import Receipt
from tvstokes_mpi.run.cautions import warn_of
from tvstokes_mpi.run.names import NO_RECEIPT, STANDARD_OUTPUT, results_of
from tvstokes_mpi.run.phases.encoding import Encoded


def publish(run: Encoded) -> None:
    """Collective: give the files their names."""
    run.watch.check()
    target = name = run.output.target
    with run.ranks.together():
        if run.ranks.rank == 0:
            _publish_side_files(run)
            name = _publish_output(run)
    name = run.ranks.share(name)
    run.tidy_up()
    if name != target:
        if run.ranks.rank == 0:
            files.remove(run.work.stage.path)  # no later run needs it
        raise InputError(f"{target} was created or changed while this run was working; the result is in {name}")

    if run.ranks.rank == 0:
        if run.options.report == STANDARD_OUTPUT:
            sys.stdout.writelines(part.decode() for part in run.side_files["report"])
        warn_of(run.report, run.surveys, run.stack.dtype)
    run.display.say(f"wrote {target} as {run.dtype}")


def _publish_side_files(run: Encoded) -> None:
    targets = results_of(run.output, run.options)
    del targets["output"]
    hidden = {role: publishing.partial_name(path) for role, path in targets.items()}
    try:
        for role, path in targets.items():
            with opening(path, "write"):
                files.save(hidden[role], run.side_files[role])
        run.claim.confirm()
        receipt = Receipt.of(run.job, run.metadata, hidden | {"output": run.hidden_output}, run.receipts.input_stamp)
        _leave(receipt, run)
        for role, path in targets.items():
            with opening(path, "write"):
                publishing.publish(hidden[role], path, run.options.overwrite)
    finally:
        for path in hidden.values():
            with suppress(OSError):
                path.unlink()


def _leave(receipt: Receipt, run: Encoded) -> None:
    with opening(run.output.target, "write"):
        receipt.save(run.claim.folder)
    if not run.receipts.is_left_on_output:
        return
    try:
        receipt.attach_to(run.hidden_output)
    except OSError as error:
        warnings.warn(
            f"{NO_RECEIPT} ({error.strerror}), so the same command will not know the output for its own", stacklevel=1
        )


def _publish_output(run: Encoded) -> Path:
    """Returns the name that it got. That is another if the target is by now something that must not be replaced."""
    target = run.output.target
    with opening(target, "write"):
        if _is_still_free(run):
            with suppress(FileExistsError):
                publishing.publish(run.hidden_output, target, run.options.overwrite)
                return target
        beside = publishing.real(target)
        stem, dot, endings = beside.name.partition(".")
        spare = beside.with_name(f"{stem}-{run.claim.name[:8]}{dot}{endings}")
        publishing.publish(run.hidden_output, spare, replace=False)
        return spare


def _is_still_free(run: Encoded) -> bool:
    replaceable = ["output"] if run.options.overwrite else []
    targets = {"output": run.output.target}
    try:
        check_places(targets, run.output.writer)
        check_free(targets, replaceable, run.output.writer)
    except InputError:
        return False
    return True
