"""What comes of a plane or a volume: its result, and its record."""

from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.model.record import PlaneRecord
from tvstokes_mpi.parallel.domain import Reader
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.pipeline.untouched import Untouched
from tvstokes_mpi.workspace import Array, Planes


@dataclass(frozen=True)
class Solved:
    """A result before the last stages. Its `values` are in the units of `steps.image`, with the noise still even."""

    values: Array
    tau: list[Reader]
    record: PlaneRecord


@dataclass(frozen=True)
class Solution:
    """The readers are of this rank's blocks, in the input's units. `tau` is empty unless it is to be saved."""

    image: Reader
    tau: list[Reader]
    record: PlaneRecord
    is_the_input: bool  # whether nothing was changed, so that the input's own values are more exact
    untouched: Untouched  # the pixels for which `image` means nothing, as they keep the input's values


def tau_readers(steps: Steps, field: Planes, unit: float) -> list[Reader]:
    """Return readers of a tangent field, if it is to be saved. `unit` is that of the `field`, in those of the input."""

    def scaled(read: Reader) -> Reader:
        return lambda box: np.multiply(read(box), unit, dtype=np.float64)

    return [scaled(steps.field.reader(component)) for component in field if steps.options.save]
