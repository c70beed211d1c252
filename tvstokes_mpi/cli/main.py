"""The entry point. It imports nothing slow until the signal handlers and thread counts are set."""

import gc
import os
import sys
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any, TextIO

from tvstokes_mpi.cli.arguments import Answered, parse
from tvstokes_mpi.cli.threads import default_workers, limit_threads
from tvstokes_mpi.errors import AlreadyDone, Checkpointed, InputError
from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.system import signals

_BAD_INPUT, _TRY_AGAIN = 2, 75
_COMMANDS = {  # the module and the function of each
    "try": ("trial.arguments", "trial"),
    "denoise": ("denoise", "denoise"),
    "calibrate": ("calibrate", "calibrate"),
    "batch": ("batch.arguments", "batch"),
    "plan": ("plan", "plan"),
    "compare": ("compare", "compare"),
}
# Between two runs of the garbage collector. The imports make many objects and no garbage. Later on, libraries leave
# some cycles for each file that they open.
_ALLOCATIONS_WHILE_IMPORTING, _ALLOCATIONS_WHILE_RUNNING = 200_000, 2000


def main(words: list[str] | None = None) -> int:
    """Run a command and return its exit status."""
    signals.listen()
    limit_threads()
    gc.set_threshold(_ALLOCATIONS_WHILE_IMPORTING)
    warnings.formatwarning = lambda message, *_, **__: f"tvstokes: warning: {message}\n"
    try:
        return _dispatch(parse(sys.argv[1:] if words is None else words))
    except Answered as answer:
        return _end(0, str(answer), sys.stdout)
    except AlreadyDone as done:
        return _end(0, f"tvstokes: {done}\n", sys.stderr)
    except InputError as error:
        return _end(_BAD_INPUT, f"tvstokes: error: {error}\n", sys.stderr)
    except Checkpointed as stop:
        return _end(_TRY_AGAIN, f"tvstokes: {stop}\n", sys.stderr)
    except KeyboardInterrupt:
        return _end(1, "tvstokes: interrupted\n", sys.stderr)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python fails again as it exits
        return 1
    finally:
        gc.freeze()  # spares the collections that Python would run as it exits


def _end(status: int, text: str, stream: TextIO) -> int:
    if launcher.speaks():
        stream.write(text)
        stream.flush()
    launcher.wait_for_speaker()
    return status


def _dispatch(arguments: dict[str, Any]) -> int:
    command = arguments.pop("command")
    can_be_stopped = arguments["resume"] if command == "batch" else arguments.get("checkpoint")
    if not can_be_stopped:
        signals.interrupt_on_sigterm()
    if command == "doctor":
        from tvstokes_mpi.cli.doctor import doctor

        return doctor()
    comm = launcher.world()
    if command in ("try", "denoise", "calibrate", "batch"):
        arguments["workers"] = arguments["workers"] or default_workers()
    run = _load(command)
    gc.freeze()  # what the imports made stays, and need not be looked at again
    gc.set_threshold(_ALLOCATIONS_WHILE_RUNNING)
    run(arguments, comm)
    return 0


def _load(command: str) -> Callable[[dict[str, Any], Any], None]:
    """Import a command's function."""
    module, name = _COMMANDS[command]
    function: Callable[[dict[str, Any], Any], None] = getattr(import_module(f"tvstokes_mpi.cli.{module}"), name)
    return function
