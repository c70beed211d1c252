"""What the stages need of the two steps of TV-Stokes, whether those are for a plane or for a volume."""

from abc import ABC, abstractmethod

import numpy as np

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.domain import Domain, Reader
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.solvers.driver import InSteps
from tvstokes_mpi.workspace import Array, Planes, Workspace


class Steps(ABC):
    """Both steps for `offset + scale * image`, of which this rank has the `domain`. Its methods are collective.

    Step 1 gives a field on the grid `field`, divided by delta, so that it has no unit.
    """

    domain: Domain
    field: Domain
    image: Array  # over the domain's frame, for the caller to fill
    options: Options
    workspace: Workspace
    offset: float
    scale: float

    @abstractmethod
    def another(self, options: Options, workspace: Workspace) -> "Steps":
        """Return steps for an image of the same shape and scale, with no offset."""

    @abstractmethod
    def new_array(self) -> Array:
        """Return zeros of the image's shape, which last as long as the workspace's scope."""

    @abstractmethod
    def smooth_field(self, parameters: Parameters) -> InSteps[tuple[Planes, Progress]]:
        """Do step 1, and return its field. The solver's other planes go back to the workspace."""

    @abstractmethod
    def reconstruct(self, field: Planes, parameters: Parameters) -> InSteps[tuple[Array, Progress]]:
        """Do step 2, and return a new array in the units of `image`. Only the block of it is valid."""

    def reader(self, values: Array) -> Reader:
        """Return a reader that gives an array in the units of `image` in those of the input."""
        read = self.domain.reader(values)

        def in_units_of_input(box: Box) -> Array:
            result = np.multiply(read(box), self.scale, dtype=np.float64)
            result += self.offset
            return result

        return in_units_of_input
