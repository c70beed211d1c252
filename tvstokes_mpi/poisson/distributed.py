"""The Poisson solve on the whole grid: a DCT along x, `Columns` along y, and the inverse DCT.

The tangent field's grid is one wider than the image, which makes the usual sizes awkward for an FFT
(4097 = 17 x 241). So the grid is widened to a fast length, and sources in the first added column cancel
the flux across the true right edge. To its left, that gives the exact solution.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from tvstokes_mpi.kernels.recurrences import add_outer, write_outers
from tvstokes_mpi.model.operators import sigma
from tvstokes_mpi.parallel.geometry import Spans, chop, split
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.poisson import block_dct, transpose
from tvstokes_mpi.poisson.base import Poisson
from tvstokes_mpi.poisson.columns import Columns, log_ratio
from tvstokes_mpi.poisson.transforms import cosines, dct, fast_length, idct, strip_height
from tvstokes_mpi.workspace import Array, Workspace, row_vector, widened


class DistributedPoisson(Poisson):
    """The Poisson solve over any grid of ranks. It needs no second plane."""

    def __init__(self, subdomain: Subdomain, backend: str, workspace: Workspace) -> None:
        self._subdomain, self._threads = subdomain, workspace.threads
        column, row = subdomain.along
        self._length = fast_length(subdomain.shape[1])
        self._frequencies = split(self._length, row.size)
        own = self._frequencies[row.rank]
        self._columns = Columns(
            column, subdomain.partition.rows, subdomain.shape[0], sigma(self._length, own), self._threads
        )
        self._transform = transpose.transform if backend == "transpose" else block_dct.transform
        self._strip = strip_height(self._length) * (row.size if backend == "transpose" else 1)

        self.plane = workspace.plane(subdomain.frame.shape, room=len(own))
        self._spectrum, self.block = widened(self.plane, len(own))[subdomain.inner[0]], self.plane[subdomain.inner]

    def solve(self) -> None:
        self._transform_rows(self.block, self._spectrum, self._subdomain.partition.columns, self._frequencies, dct)
        self._solve_spectrum()

    def solve_for_border(self, sides: Array, ends: Array) -> None:
        """Solve for sources that lie only on the border. Their transform is known without moving rows between ranks."""
        subdomain, spectrum = self._subdomain, self._spectrum
        first, last = (row_vector(self._cosines(j), spectrum.dtype) for j in (0, subdomain.shape[1] - 1))
        self._threads.by_rows(write_outers, spectrum.shape, spectrum, subdomain.along[1].sum(sides.copy()), first, last)
        if subdomain.along[0].rank in (0, subdomain.along[0].size - 1):
            top, bottom = self._transform(
                subdomain.along[1], ends, subdomain.partition.columns, self._frequencies, self._length, dct
            )
            spectrum[0] += top
            spectrum[-1] += bottom
        self._solve_spectrum()

    def _solve_spectrum(self) -> None:
        if self._length > self._subdomain.shape[1]:
            self._seal_right_edge()
        self._columns.solve(self._spectrum)
        self._transform_rows(self._spectrum, self.block, self._frequencies, self._subdomain.partition.columns, idct)
        self._subdomain.exchange([self.plane])

    def _transform_rows(
        self, rows: Array, out: Array, source: Spans, target: Spans, how: Callable[[Array], Array]
    ) -> None:
        def in_place(strip: slice) -> None:
            whole = self._spectrum[strip]
            whole[:, rows.shape[1] :] = 0
            if not np.may_share_memory(result := how(whole), whole):
                whole[:] = result

        strips = [slice(span.start, span.stop) for span in chop(range(len(rows)), self._strip)]
        if self._subdomain.along[1].size == 1:
            self._threads.map(in_place, strips)
            return
        for strip in strips:
            out[strip] = self._transform(self._subdomain.along[1], rows[strip], source, target, self._length, how)

    def _cosines(self, column: int) -> Array:
        return cosines(self._length, self._frequencies[self._subdomain.along[1].rank], column)

    @cached_property
    def _edge(self) -> tuple[Array, Array, Array]:
        """The transforms of the first added column and of the step to it. For each frequency along y but 0, which has
        no flux to cancel, the flux that a unit source there causes.
        """
        height, width = self._subdomain.shape
        log_r, outside = log_ratio(sigma(height, range(1, height))), self._cosines(width)
        r, echo = np.exp(log_r), np.exp((2 * (self._length - width) - 1) * log_r)
        response = -r / (1 + r) * (1 + echo) * np.expm1(2 * width * log_r) / np.expm1(2 * self._length * log_r)
        return row_vector(outside, self._spectrum.dtype), outside - self._cosines(width - 1), response

    def _seal_right_edge(self) -> None:
        (outside, step, response), rows = self._edge, self._subdomain.block.slices[0]
        flux = np.zeros(self._subdomain.shape[0])
        flux[rows] = self._columns.weigh(self._spectrum, step)
        sources = idct(np.concatenate(([0], -dct(self._subdomain.ranks.sum(flux))[1:] / response)))
        self._threads.by_rows(add_outer, self._spectrum.shape, self._spectrum, sources[rows], outside)
