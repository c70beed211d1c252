"""Samples of an image that are held in memory, for the commands that do not read all of it."""

from pathlib import Path

import numpy as np

from tvstokes_mpi.io.disk.passes import Passes
from tvstokes_mpi.io.image.description import Description, by_roles
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.io.reading.gathering import Gatherer
from tvstokes_mpi.io.reading.scan import Extras, SurveyProgress
from tvstokes_mpi.model.survey import combined
from tvstokes_mpi.model.undeclared import marker_candidate
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.run.intake import sampler_of_file
from tvstokes_mpi.run.survey import survey_once
from tvstokes_mpi.workspace import Array


class HeldPiece:
    """A piece in memory, with its survey and its sampler. The `values` are by plane, and NaN where missing."""

    def __init__(self, values: Array, options: Options) -> None:
        self.values = values
        about = Description(by_roles("ZYX" if options.volume else "CYX"))
        stack = Stack(Stored(values, "the sample", about), Options(volume=options.volume and len(values) > 1))
        self.found = combined(survey_once(stack, Passes(Ranks(), Path()), SurveyProgress(), Extras()))
        self.sampler = sampler_of_file(Gatherer(Ranks(), stack, 1, {}), range(len(values)), self.found, options)


def declare_sure_marker(stack: Stack, options: Options, samples: list[Array]) -> bool:
    """Declare a value that surely stands for missing pixels, as a run's survey does. Return whether it is new."""
    if stack.dtype.itemsize < 4 or options.missing == ():
        return False
    values = np.concatenate([each[np.isfinite(each)] for each in samples])
    if not values.size:
        return False
    typical = np.sort(values[:: len(values) // 4096 + 1])
    found = marker_candidate(float(values.min()), float(values.max()), typical, stack.dtype)
    about = stack.description
    if not found or not found.certain or found.value in about.markers.values:
        return False
    about.markers = about.markers.added([found.value])
    return True
