"""The `slabs` back end, which moves no rows: each column of ranks solves its own slab of the grid.

Slabs act on each other only through the flux across their cuts. For each frequency along y, a slab's two edges answer
a source at either in closed form, so the fluxes solve a tridiagonal system with an unknown for each cut. They then go
into the slabs as sources. Ranks exchange only columns of the grid, however wide it is.
"""

from collections.abc import Callable

import numpy as np

from tvstokes_mpi.kernels.recurrences import add_outer, write_outers
from tvstokes_mpi.model.operators import sigma
from tvstokes_mpi.parallel.geometry import chop
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.poisson import block_dct
from tvstokes_mpi.poisson.base import Poisson
from tvstokes_mpi.poisson.columns import Columns, integrate_twice, log_ratio
from tvstokes_mpi.poisson.transforms import cosines, dct, fast_length, idct, strip_height
from tvstokes_mpi.workspace import Array, Workspace, row_vector, widened


class SlabPoisson(Poisson):
    """The Poisson solve by slabs.

    Each slab is widened to a fast length. The ranks of a column share out the frequencies as they do the rows.
    """

    def __init__(self, subdomain: Subdomain, workspace: Workspace) -> None:
        self._subdomain, self._threads = subdomain, workspace.threads
        self._width = len(subdomain.block.columns)
        self._length = length = fast_length(self._width)
        self.plane = workspace.plane(subdomain.frame.shape, room=length)
        self.block, self._spectrum = self.plane[subdomain.inner], widened(self.plane, length)[subdomain.inner[0]]
        # The constant along x is solved apart, in float64: a slab magnifies its rounding by the height squared.
        sigmas = np.r_[1, sigma(length, range(1, length))]
        self._columns = Columns(subdomain.along[0], subdomain.partition.rows, subdomain.shape[0], sigmas, self._threads)
        self._edges = np.array([cosines(length, range(length), j) for j in (0, self._width - 1)])
        self._edges[:, 0] = 0

    def solve(self) -> None:
        self._transform(self.block, self._spectrum, dct)
        self._solve_spectrum()

    def solve_for_border(self, sides: Array, ends: Array) -> None:
        spectrum, length = self._spectrum, self._length
        first, last = (row_vector(cosines(length, range(length), j), spectrum.dtype) for j in (0, self._width - 1))
        self._threads.by_rows(write_outers, spectrum.shape, spectrum, sides, first, last)
        top, bottom = dct(np.pad(ends, ((0, 0), (0, length - self._width))))
        spectrum[0] += top
        spectrum[-1] += bottom
        self._solve_spectrum()

    def _solve_spectrum(self) -> None:
        subdomain, spectrum, root = self._subdomain, self._spectrum, np.sqrt(self._length)
        rows = subdomain.block.slices[0]
        *edges, constant = self._whole(
            np.array([*(self._columns.weigh(spectrum, e) for e in self._edges), spectrum[:, 0]])
        )
        totals = np.cumsum(subdomain.along[1].collect(constant.sum() * root))
        sources = idct(self._whole(self._sources(dct(edges + integrate_twice(constant) / root)[:, rows], totals)))
        for column, edge in zip(sources, self._edges, strict=True):
            self._threads.by_rows(add_outer, spectrum.shape, spectrum, column[rows], row_vector(edge, spectrum.dtype))
        self._columns.solve(spectrum)
        spectrum[:, 0] = integrate_twice(constant + sources.sum(axis=0) / root)[rows]
        self._transform(spectrum, self.block, idct)
        self._level(totals)
        subdomain.exchange([self.plane])

    def _transform(self, rows: Array, out: Array, how: Callable[[Array], Array]) -> None:
        source, target = (range(rows.shape[1]),), (range(out.shape[1]),)

        def transform(span: range) -> None:
            strip = slice(span.start, span.stop)
            out[strip] = block_dct.transform(Ranks(), rows[strip], source, target, self._length, how)

        self._threads.map(transform, chop(range(len(rows)), strip_height(self._length)))

    def _whole(self, columns: Array) -> Array:
        """Collective: gather whole columns from each rank's part of them."""
        sizes = [len(span) for span in self._subdomain.partition.rows]
        return np.ascontiguousarray(self._subdomain.along[0].join(columns.T, sizes).T)

    def _sources(self, edges: Array, totals: Array) -> Array:
        """Return the sources for the slab's first and last column, from the values there.

        Both are by this rank's frequencies along y.
        """
        subdomain, width, length, row = self._subdomain, self._width, self._length, self._subdomain.along[1]
        sigmas = sigma(subdomain.shape[0], subdomain.block.rows)
        log_r = log_ratio(np.where(sigmas > 0, sigmas, 1))
        # The added columns draw a flux of `leak` times the last one's value. Without them it would be `sealed`.
        leak = np.expm1(log_r) * np.expm1(2 * (length - width) * log_r) / (1 + _power(log_r, 2 * (length - width) + 1))
        last = edges[1] / (1 + leak * _response(log_r, length, width - 1, width - 1))
        sealed = np.array([[edges[0] - leak * _response(log_r, length, 0, width - 1) * last, last]])

        widths = [len(span) for span in subdomain.partition.columns]
        responses = {w: (_response(log_r, w, 0, 0), _response(log_r, w, 0, w - 1)) for w in set(widths)}
        near, far = zip(*(responses[w] for w in widths), strict=True)
        left, right = _fluxes(row.join(sealed, [1] * row.size), near, far)[row.rank : row.rank + 2]
        sources = np.array([left, -right - leak * (last + left * far[row.rank] - right * near[row.rank])])
        if sigmas[0] == 0:  # all that the slabs to the left hold must cross a cut
            sources[:, 0] = np.r_[0, totals[:-1], 0][row.rank : row.rank + 2] * (1, -1) / np.sqrt(subdomain.shape[0])
        return sources

    def _level(self, totals: Array) -> None:
        """Give each slab the constant that makes the mean step across each cut its flux."""
        column, row = self._subdomain.along
        first, last = np.transpose(row.collect(column.sum(self.block[:, [0, -1]].sum(axis=0, dtype=np.float64))))
        levels = np.r_[0, np.cumsum(totals[:-1] - (first[1:] - last[:-1]))] / self._subdomain.shape[0]
        self.block += float(levels[row.rank] - levels.mean())


def _power(log_r: Array, exponent: int) -> Array:
    return np.exp(np.maximum(exponent * log_r, -300))  # clear of underflow, which is slow


def _response(log_r: Array, width: int, at: int, source: int) -> Array:
    """The value in a column of a sealed slab, for a unit source in one that is not to its left."""
    mirrored = (1 + _power(log_r, 2 * at + 1)) * (1 + _power(log_r, 2 * (width - source) - 1))
    return -_power(log_r, source - at + 1) * mirrored / (np.expm1(2 * log_r) * np.expm1(2 * width * log_r))


def _fluxes(sealed: Array, near: tuple[Array, ...], far: tuple[Array, ...]) -> Array:
    """Across the left edge of each slab, and the right edge of the last. By Thomas's elimination."""
    count = len(sealed)
    fluxes, factors = np.zeros((2, count + 1, sealed.shape[2]))
    for n in range(1, count):
        pivot = 1 - near[n - 1] - near[n] - far[n - 1] * factors[n - 1]
        factors[n] = far[n] / pivot
        fluxes[n] = (sealed[n, 0] - sealed[n - 1, 1] - far[n - 1] * fluxes[n - 1]) / pivot
    for n in range(count - 1, 0, -1):
        fluxes[n] -= factors[n] * fluxes[n + 1]
    return fluxes
