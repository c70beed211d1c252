"""Carrying planes between a rank's subdomain and the same on a grid of half the size."""

import numpy as np

from tvstokes_mpi.kernels.transfers import bin_pixels, enlarge
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.solvers.coarse import MARGIN, pairs, parents
from tvstokes_mpi.system.threads import Threads
from tvstokes_mpi.workspace import Array, Planes


def bin_plane(out: Array, coarse: Subdomain, plane: Array, fine: Subdomain, threads: Threads, gain: float = 1) -> None:
    """Collective: fill `out` with the means of 2 x 2 pixels of a plane, times the `gain`."""
    rows = pairs(coarse.block.rows, fine.shape[0]) - fine.frame.rows.start
    left = 2 * coarse.block.columns.start - fine.frame.columns.start
    threads.by_rows(bin_pixels, coarse.block.shape, out[coarse.inner], plane[:, left:], rows, gain / 4)
    coarse.exchange([out])


def enlarge_dual(out: Planes, fine: Subdomain, p: Planes, coarse: Subdomain, threads: Threads) -> None:
    """Collective: fill the blocks of `out` from the coarse dual `p`, whose planes are fluxes along x and y in turn."""
    coarse.exchange(p)
    (height, width), block = fine.shape, fine.block
    first = block.columns.start - 2 * coarse.frame.columns.start
    for is_along_x, planes in ((True, slice(0, None, 2)), (False, slice(1, None, 2))):
        rows = parents(block.rows, height, is_flux=not is_along_x)
        rows = np.where(rows == MARGIN, MARGIN, rows - coarse.frame.rows.start)
        if is_along_x:
            columns, stop = (first, first - 1), min(block.columns.stop, width - 1)
        else:
            columns, stop = (first, first), block.columns.stop
        for plane, source in zip(out[planes], p[planes], strict=True):
            threads.by_rows(enlarge, block.shape, plane[fine.inner], source, rows, columns, stop - block.columns.start)
