"""The command with faults brought about: `faults.py POINT CALL RANK FAULT [and ...] arguments...`.

At that call of the function at one of the `POINTS`, that rank raises an exception ("raise"), limits its files to N
bytes ("fsize=N"), runs a shell command ("sh=COMMAND"), or sends itself the named signal.
"""

import functools
import importlib
import itertools
import os
import resource
import signal
import subprocess
import sys

from tvstokes_mpi.cli.main import main
from tvstokes_mpi.parallel.launcher import announced_rank

# When code moves, only this table follows it. They are in the order in which a run meets them.
POINTS = {
    "start": "parallel.launcher:world",
    "survey": "run.phases.surveying:survey_planes",
    "scan": "run.survey:scan",
    "memory": "workspace:Workspace.reserve",
    "parameters": "run.whole:WholeEngine._estimate",
    "piece": "run.whole:WholeEngine._solve_piece",
    "tile": "run.tiled:TiledEngine._solve_tile",
    "tile's solve": "run.tiled:denoise_tile",
    "sweep": "solvers.problems:sweep",
    "pause": "restart.piece_saver:CheckpointSaver.save_if_due",
    "cast": "io.writing.conversion:Converter._cast",
    "check of a write": "io.disk.blocks:_is_stored",
    "checkpoint's plane": "restart.checkpoint_file:write_block",
    "solved": "run.whole:WholeEngine.describe",
    "tiles solved": "run.tiled:TiledEngine.describe",
    "read-back": "restart.kept_work:read_back",
    "side files": "run.phases.encoding:_side_files",
    "metadata": "io.disk.draft:Draft.save",
    "slice": "io.writing.stages.slices:SliceStage._make",
    "publishing": "run.files:publish",
    "renaming": "io.writing.publishing:publish",
    "checkpoint's removal": "restart.checkpoint_file:CheckpointFile.remove",
    "warnings": "run.phases.publishing:warn_of",
}


def strike(fault):
    kind, _, value = fault.partition("=")
    if kind == "raise":
        raise RuntimeError("injected fault")
    if kind == "fsize":
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(value), resource.RLIM_INFINITY))
    elif kind == "sh":
        subprocess.run(value, shell=True, stderr=subprocess.DEVNULL)
    else:
        os.kill(os.getpid(), getattr(signal, fault))


def plant(point, call, rank, fault):
    module, _, path = POINTS[point].partition(":")
    *owners, name = path.split(".")
    owner = functools.reduce(getattr, owners, importlib.import_module(f"tvstokes_mpi.{module}"))
    original, calls = getattr(owner, name), itertools.count(1)

    def faulty(*given, **keywords):
        if next(calls) == int(call) and announced_rank() == int(rank):
            strike(fault)
        return original(*given, **keywords)

    setattr(owner, name, faulty)


arguments = ["and", *sys.argv[1:]]
while arguments[0] == "and":
    plant(*arguments[1:5])
    arguments = arguments[5:]
sys.exit(main(arguments))
