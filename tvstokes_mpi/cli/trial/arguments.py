"""`tvstokes try`: from its arguments to the trial."""

import shlex
from pathlib import Path
from typing import Any

from tvstokes_mpi.cli.trial.command import try_region
from tvstokes_mpi.options.options import Affects, Options, flag
from tvstokes_mpi.parallel.communicator import Communicator, ranks_of

_VARIED = ("strength", "refine", "best")


def trial(arguments: dict[str, Any], comm: Communicator | None) -> None:
    """Collective, though rank 0 does all the work."""
    source = Path(arguments.pop("input"))
    target = Path(arguments.pop("output"))
    region = arguments.pop("region")
    ranks = ranks_of(comm)
    with ranks.aborting(), ranks.together():
        options = Options.check(arguments)
        if ranks.rank == 0:
            try_region(source, target, region, options, _typed_flags(arguments))


def _typed_flags(arguments: dict[str, Any]) -> list[str]:
    """Return the user's flags that affect the pixels and that the sheet does not vary, each with its value."""
    flags = []
    for name, given in arguments.items():
        affects = Options.__dataclass_fields__[name].metadata["affects"]
        if name in _VARIED or affects is not Affects.PIXELS or given in (None, False):
            continue
        if given is True:
            flags.append(flag(name))
        else:
            values = given if isinstance(given, list) else [given]
            flags += [f"{flag(name)} {shlex.quote(value)}" for value in values]
    return flags
