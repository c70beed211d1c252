"""The options of a run, checked, and the same on all ranks."""

from collections.abc import Mapping
from dataclasses import replace

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.ranks import Ranks


def agreed_options(given: Mapping[str, object], ranks: Ranks, files: bool) -> Options:
    """Collective: the checked options. Ranks that went ahead with different ones would wait for each other for ever."""
    with ranks.together():
        options = Options.check(given, files)
    own = replace(options, scratch=None, workers=1)  # each node may have its own
    first = ranks.share(own)
    with ranks.together():
        if own != first:
            raise InputError(f"rank {ranks.rank} was given other options than rank 0")
    return options
