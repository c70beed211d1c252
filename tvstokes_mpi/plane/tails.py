"""Clipping the heavy tails of a plane's noise, as `noise/tails.py` describes it."""

import numpy as np

from tvstokes_mpi.noise.tails import REACH, clipped
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.workspace import Array, Workspace


def clip_tails(subdomain: Subdomain, workspace: Workspace, plane: Array, sigma: float, limit: float) -> None:
    """Collective. The noise of the `plane` is even, and has that `sigma` in the plane's units."""
    read = subdomain.reader(plane)
    with workspace.scope():
        result = subdomain.reader(workspace.plane(plane.shape))
        for tile in subdomain.block.tiles():
            around = tile.grown((REACH, REACH))
            known = around & subdomain.frame
            pairs = zip(known, around, strict=True)
            rims = [(inner.start - outer.start, outer.stop - inner.stop) for inner, outer in pairs]
            result(tile)[:] = clipped(np.pad(read(known), rims, "reflect"), sigma, limit)
        read(subdomain.block)[:] = result(subdomain.block)
    subdomain.exchange([plane])
