"""What the Poisson solvers have in common."""

from abc import ABC, abstractmethod

from tvstokes_mpi.workspace import Array


class Poisson(ABC):
    """Applies `pinv(div grad)`, up to a constant, to a `plane` of zero sum. `block` is this rank's own part of that."""

    plane: Array
    block: Array

    @abstractmethod
    def solve(self) -> None:
        """Collective: replace the block by the solution, and fill the halo."""

    def solve_for_border(self, sides: Array, ends: Array) -> None:
        """Collective: the same for sources on the grid's border alone.

        `sides` has those in the block's first and last column and `ends` those in its first and last row, with zeros
        where these are not on the border.
        """
        self.block[:] = 0
        for sources, line in zip((*sides, *ends), border_of(self.block), strict=True):
            line += sources
        self.solve()


def border_of(plane: Array) -> tuple[Array, ...]:
    """The first and last column, and the first and last row."""
    return plane[:, 0], plane[:, -1], plane[0], plane[-1]
