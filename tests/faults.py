"""The command with a fault injected: `faults.py MODULE:FUNCTION CALL RANK FAULT arguments...`.

At that call of the function, that rank raises an exception ("raise") or sends itself the named signal.
"""

import functools
import importlib
import itertools
import os
import signal
import sys

from tvstokes_mpi.cli.main import main
from tvstokes_mpi.parallel.launcher import announced_rank

place, call, rank, fault, *arguments = sys.argv[1:]
module, _, path = place.partition(":")
*owners, name = path.split(".")
owner = functools.reduce(getattr, owners, importlib.import_module(f"tvstokes_mpi.{module}"))
original, calls = getattr(owner, name), itertools.count(1)


def faulty(*given, **keywords):
    if next(calls) == int(call) and announced_rank() == int(rank):
        if fault == "raise":
            raise RuntimeError("injected fault")
        os.kill(os.getpid(), getattr(signal, fault))
    return original(*given, **keywords)


setattr(owner, name, faulty)
sys.exit(main(arguments))
