"""`tvstokes calibrate`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tvstokes_mpi.calibration import figure, run
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.reading.source import open_second, open_stack
from tvstokes_mpi.io.writing.publishing import save_whole
from tvstokes_mpi.io.writing.targets import check_small_files
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.communicator import Communicator, ranks_of
from tvstokes_mpi.run import preview
from tvstokes_mpi.run.display import Display
from tvstokes_mpi.run.json_text import json_parts


def calibrate(arguments: dict[str, Any], comm: Communicator | None) -> None:
    """Collective, though rank 0 does all the work."""
    ranks = ranks_of(comm)
    with ranks.aborting(), ranks.together(), ExitStack() as files:
        if ranks.rank == 0:
            _calibrate(arguments, files)


def _calibrate(arguments: dict[str, Any], files: ExitStack) -> None:
    first, second, flat, dataset_b = (arguments.pop(name) for name in ("first", "second", "flat", "dataset_b"))
    for_mean = arguments.pop("for") == "mean"
    options = Options.check(arguments)
    run.check_request(second is not None, flat, for_mean)
    assert options.save_noise
    targets = {"noise model": options.save_noise}
    if options.preview:
        if flat:
            raise InputError("--preview draws the gain, which takes two exposures; with --flat, look at tvstokes try")
        preview.check(options.preview)
        targets["preview"] = options.preview

    stacks = [open_stack(Path(first), options, files)]
    if second:
        stacks.append(open_second(Path(first), Path(second), dataset_b or options.dataset, options, files))
    check_small_files(targets, [path for stack in stacks for path in stack.stored.files], options.overwrite)

    if flat:
        calibration = run.from_flat_region(stacks[0], flat, options)
    else:
        calibration, findings = run.from_pair(stacks[0], stacks[1], options, for_mean)
    if options.preview:
        record = run.entry_of(findings[0].models[0], options)
        picture = figure.draw(findings[0], calibration.channels[0], record, options.volume)
        save_whole(options.preview, picture, options.overwrite)
    save_whole(options.save_noise, json_parts(calibration.noise_model), options.overwrite)

    print(*calibration.lines(), sep="\n")
    display = Display(options, 0, 1)
    if for_mean:
        display.say("the model is that of the mean of the two; the noise before and the gain are those of one")
    flags = "".join(f" --{name}" for name in ("volume", "best") if getattr(options, name))
    display.say(f"wrote {options.save_noise}; denoise with --noise-from {options.save_noise}{flags}")
