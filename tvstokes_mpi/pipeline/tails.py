"""Clipping the heavy tails of a plane's noise, as `noise/tails.py` describes it."""

from tvstokes_mpi.noise.tails import REACH, clipped
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.workspace import Array, Workspace


def clip_tails(subdomain: Subdomain, workspace: Workspace, plane: Array, sigma: float, limit: float) -> None:
    """Collective. The noise of the `plane` is even, and has that `sigma` in the plane's units."""
    read = subdomain.reader(plane)
    with workspace.scope():
        result = subdomain.reader(workspace.plane(plane.shape))
        for tile in subdomain.block.tiles():
            around = subdomain.mirrored(plane, tile.grown((REACH, REACH)), "reflect")
            result(tile)[:] = clipped(around, sigma, limit)
        read(subdomain.block)[:] = result(subdomain.block)
    subdomain.exchange([plane])
