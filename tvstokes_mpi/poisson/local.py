"""The piece `R pinv(div grad) E` of the global inverse Laplacian that maps a box to itself, without messages."""

import math

from tvstokes_mpi.model.operators import sigma
from tvstokes_mpi.parallel.geometry import Box, chop
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.poisson.base import Poisson
from tvstokes_mpi.poisson.block_dct import transform
from tvstokes_mpi.poisson.columns import Columns
from tvstokes_mpi.poisson.transforms import dct, idct, strip_height
from tvstokes_mpi.workspace import Shape, Workspace

_MOST_WIDTHS = 4  # of the box, that the frequencies held at once may take


def group_width(width: int, length: int) -> int:
    """How many of `length` frequencies a box of this width holds at once."""
    return math.ceil(length / math.ceil(length / (_MOST_WIDTHS * width)))


class LocalPoisson(Poisson):
    """The block formula for one `box` of a grid of `shape`, summed over groups of frequencies along x."""

    def __init__(self, box: Box, shape: Shape, workspace: Workspace) -> None:
        self._box, self._length = box, shape[1]
        groups = chop(range(shape[1]), group_width(len(box.columns), shape[1]))
        self._groups = [(group, Columns(Ranks(), (box.rows,), shape[0], sigma(shape[1], group))) for group in groups]
        self._spectrum = workspace.plane((len(box.rows), len(groups[0])))
        self.plane, self._sum = workspace.planes(box.shape, 2)

    def solve(self) -> None:
        """Replace `plane` by the solution."""
        alone, pixels, length = Ranks(), (self._box.columns,), self._length
        strips = [slice(span.start, span.stop) for span in chop(range(len(self.plane)), strip_height(length))]
        self._sum[:] = 0
        for group, columns in self._groups:
            spectrum = self._spectrum[:, : len(group)]
            for strip in strips:
                spectrum[strip] = transform(alone, self.plane[strip], pixels, (group,), length, dct)
            columns.solve(spectrum)
            for strip in strips:
                self._sum[strip] += transform(alone, spectrum[strip], (group,), pixels, length, idct)
        self.plane[:] = self._sum
