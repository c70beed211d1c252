"""The command with faults brought about: `faults.py MODULE:FUNCTION CALL RANK FAULT [and ...] arguments...`.

At that call of the function, that rank raises an exception ("raise"), limits its files to N bytes ("fsize=N"), runs a
shell command ("sh=COMMAND"), or sends itself the named signal.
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


def plant(place, call, rank, fault):
    module, _, path = place.partition(":")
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
