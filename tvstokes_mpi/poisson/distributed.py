"""The Poisson solve on the whole grid: a DCT along x, `Columns` along y, and the inverse DCT.

The tangent field's grid is one wider than the image, which makes the usual sizes awkward for an FFT
(4097 = 17 x 241). So the grid is widened to a fast length, and sources in the first added column cancel
the flux across the true right edge. To its left, that gives the exact solution.
"""

from collections.abc import Callable

import numpy as np

from tvstokes_mpi.kernels.recurrences import add_outer
from tvstokes_mpi.model.operators import sigma
from tvstokes_mpi.parallel.geometry import Spans, chop, split
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.poisson import block_dct, transpose
from tvstokes_mpi.poisson.columns import Columns, log_ratio
from tvstokes_mpi.poisson.transforms import dct, fast_length, idct, strip_height
from tvstokes_mpi.workspace import Array, Workspace, row_vector


class DistributedPoisson:
    """Applies `pinv(div grad)`, up to a constant, to a `plane` of zero sum. It needs no second plane."""

    def __init__(self, subdomain: Subdomain, backend: str, workspace: Workspace) -> None:
        self._subdomain = subdomain
        column, row = subdomain.along
        self._length = fast_length(subdomain.shape[1])
        self._frequencies = split(self._length, row.size)
        own = self._frequencies[row.rank]
        self._columns = Columns(column, subdomain.partition.rows, subdomain.shape[0], sigma(self._length, own))
        self._transform = transpose.transform if backend == "transpose" else block_dct.transform
        self._strip = strip_height(self._length) * (row.size if backend == "transpose" else 1)

        height, width = subdomain.frame.shape
        self.storage = workspace.plane((height, max(width, len(own))))
        self.plane = self.storage[:, :width]
        self._spectrum = self.storage[subdomain.inner[0], : len(own)]

    def solve(self) -> None:
        """Collective: replace the block of `plane` by the solution, and fill its halo."""
        block, pixels = self.plane[self._subdomain.inner], self._subdomain.partition.columns
        self._transform_rows(block, self._spectrum, pixels, self._frequencies, dct)
        if self._length > self._subdomain.shape[1]:
            self._seal_right_edge()
        self._columns.solve(self._spectrum)
        self._transform_rows(self._spectrum, block, self._frequencies, pixels, idct)
        self._subdomain.exchange([self.plane])

    def _transform_rows(
        self, rows: Array, out: Array, source: Spans, target: Spans, how: Callable[[Array], Array]
    ) -> None:
        for span in chop(range(len(rows)), self._strip):
            strip = slice(span.start, span.stop)
            out[strip] = self._transform(self._subdomain.along[1], rows[strip], source, target, self._length, how)

    def _seal_right_edge(self) -> None:
        height, width = self._subdomain.shape
        rows, own = self._subdomain.block.slices[0], self._frequencies[self._subdomain.along[1].rank]
        k = np.arange(own.start, own.stop)
        norm = np.sqrt(np.where(k == 0, 1, 2) / self._length)
        inside, outside = (norm * np.cos(np.pi * (k * (2 * j + 1) % (4 * self._length)) / (2 * self._length))
                           for j in (width - 1, width))  # fmt: skip
        flux = np.zeros(height)
        flux[rows] = self._columns.weigh(self._spectrum, outside - inside)
        self._subdomain.ranks.sum(flux)

        # For each frequency along y, the flux that a unit source causes. Frequency 0 has no flux to cancel.
        log_r = log_ratio(sigma(height, range(1, height)))
        r, echo = np.exp(log_r), np.exp((2 * (self._length - width) - 1) * log_r)
        response = -r / (1 + r) * (1 + echo) * np.expm1(2 * width * log_r) / np.expm1(2 * self._length * log_r)
        sources = idct(np.concatenate(([0], -dct(flux)[1:] / response)))
        add_outer(self._spectrum, sources[rows], row_vector(outside, self._spectrum.dtype))
