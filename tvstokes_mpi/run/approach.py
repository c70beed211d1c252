"""How a run went about its work, for its report."""

from dataclasses import dataclass

from tvstokes_mpi.planning.tiling import Tiling


@dataclass(frozen=True)
class Approach:
    """The defaults are those of a tile, which one rank solves alone."""

    workers: int
    grid: tuple[int, int] = (1, 1)
    overlap: tuple[int, ...] = ()
    projection: str = "block-dct"
    tiling: Tiling | None = None
    seam: float | None = None  # the worst disagreement of two tiles, in units of sigma
