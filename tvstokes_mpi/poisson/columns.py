"""The y half of the block-DCT formula, summed in closed form.

After the DCT along x, the column of frequency k needs `C^T (-sigma_y^2 - sigma_k^2)^-1 C`. Summed over
the y frequencies, entry (i, j) of that matrix is `-kappa r^|i - j|` plus mirror images of the same, with
`r + 1/r = 2 + sigma_k^2` and `kappa = r / (1 - r^2)`. A block therefore acts on all others through two partial
sums per column, and on itself through a recurrence down and one up. No transform along y is left.
"""

import numpy as np

from tvstokes_mpi.kernels.recurrences import recur, recur_and_weigh, recur_to_end
from tvstokes_mpi.parallel.geometry import Spans, chop
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.system.threads import ALONE, Threads
from tvstokes_mpi.workspace import Array, row_vector

MOST_ALLREDUCE_ROWS = 8  # of the process grid; the table of partial sums grows with them

_FORGOTTEN = -40  # the logarithm of a weight that float64 cannot tell from 0
_GROUP = 640  # columns that a thread takes at a time; fixed, so that sums do not depend on the threads


def log_ratio(sigma: Array) -> Array:
    """The logarithm of `r`."""
    return -2 * np.arcsinh(sigma / 2)


def integrate_twice(f: Array) -> Array:
    """The pseudo-inverse of the second difference along a whole column."""
    x = np.concatenate(([0], np.cumsum(np.cumsum(f - f.mean()))[:-1]))
    return np.asarray(x - x.mean())


class Columns:
    """Solves `(second difference - sigma^2) x = f` down each column, on `height` rows with Neumann ends.

    Rank n of `ranks` holds the rows `spans[n]`. Rows that no rank holds have `f = 0`.
    """

    def __init__(self, ranks: Ranks, spans: Spans, height: int, sigma: Array, threads: Threads = ALONE) -> None:
        self._ranks, self._spans, self._height, self._threads = ranks, spans, height, threads
        self._groups = [np.s_[:, span.start : span.stop] for span in chop(range(len(sigma)), _GROUP)]
        self._singular = len(sigma) > 0 and sigma[0] == 0
        self._log_r = log_ratio(np.where(sigma > 0, sigma, 1))  # the singular column is solved apart
        r = np.exp(self._log_r)
        self._kappa = -r / np.expm1(2 * self._log_r)
        self._across, self._echoes = self._power(height), -1 / np.expm1(2 * height * self._log_r)
        self._r, self._minus_r, self._one = row_vector(r), row_vector(-r), row_vector(np.ones_like(r))
        self._memory = row_vector(np.maximum.accumulate(_FORGOTTEN / self._log_r[::-1] + 1)[::-1])
        own = spans[ranks.rank]
        self._from_top, self._from_bottom = self._power(own.start), self._power(height - own.stop)

    def solve(self, f: Array) -> None:
        """Collective: replace this rank's rows of `f` by those of `x`."""
        constant_mode = self._solve_singular(f[:, 0]) if self._singular else None
        down, up = self._incoming(f)

        def both_ways(at: tuple[slice, slice]) -> None:
            recur(f[at], self._r[at], self._one[at], down[at], True)
            up[at] = -self._kappa[at[1]] * (up[at] + self._r[at] * down[at])  # x in the row after the block
            recur(f[at], self._r[at], self._minus_r[at], up[at], False)

        self._threads.map(both_ways, self._groups)
        if constant_mode is not None:
            f[:, 0] = constant_mode

    def weigh(self, f: Array, weights: Array) -> Array:
        """Collective: `x @ weights` on this rank's rows, leaving `f` as it is. The singular column must weigh 0."""
        scaled, carries = row_vector(-self._kappa * weights), self._incoming(f)

        def weighed(at: tuple[slice, slice]) -> Array:
            sums = np.zeros(len(f))
            for carry, downward in zip(carries, (True, False), strict=True):
                recur_and_weigh(f[at], self._r[at], scaled[at], carry[at], downward, sums)
            return sums

        return sum(self._threads.map(weighed, self._groups), np.zeros(len(f)))

    def _incoming(self, f: Array) -> tuple[Array, Array]:
        """What all rows above the block contribute to a recurrence down, and all below to one up."""
        leaving = np.empty((2, f.shape[1]))  # the block's two partial sums
        for n, downward in enumerate((True, False)):
            carry = row_vector(np.zeros(f.shape[1]))
            recur_to_end(f, self._r, self._memory, carry, downward)
            leaving[n] = carry[0]
        down, up = (self._by_allreduce if self._ranks.size <= MOST_ALLREDUCE_ROWS else self._by_doubling)(leaving)
        at_bottom, at_top = self._ranks.sum(leaving * (self._from_bottom, self._from_top))
        down += self._from_top * (at_top + self._across * at_bottom) * self._echoes
        up += self._from_bottom * (at_bottom + self._across * at_top) * self._echoes
        return row_vector(down), row_vector(up)

    def _by_allreduce(self, leaving: Array) -> Array:
        """What arrives from the other blocks: each adds its effect on every other to a table."""
        rank, table = self._ranks.rank, np.zeros((self._ranks.size, *leaving.shape))
        own = self._spans[rank]
        for n, span in enumerate(self._spans):
            if n > rank:
                table[n, 0] = self._power(span.start - own.stop) * leaving[0]
            elif n < rank:
                table[n, 1] = self._power(own.start - span.stop) * leaving[1]
        return self._ranks.sum(table)[rank]

    def _by_doubling(self, leaving: Array) -> Array:
        """The same by a prefix scan, whose traffic grows only with the logarithm of the number of blocks."""
        rank, size, arriving = self._ranks.rank, self._ranks.size, np.zeros_like(leaving)
        for total, result, step in zip(leaving.copy(), arriving, (1, -1), strict=True):
            edges = [span.stop if step > 0 else span.start for span in self._spans]
            for distance in (step * 2**n for n in range((size - 1).bit_length())):
                received = np.empty_like(total)
                self._ranks.shift(total, received, distance)
                if 0 <= rank - distance < size:
                    total += self._power(abs(edges[rank] - edges[rank - distance])) * received
            self._ranks.shift(total, result, step)
        return arriving

    def _power(self, exponent: int) -> Array:
        return np.exp(np.maximum(exponent * self._log_r, -300))  # clear of underflow, which is slow

    def _solve_singular(self, f: Array) -> Array:
        own, sizes = self._spans[self._ranks.rank], [len(span) for span in self._spans]
        column = np.zeros(self._height)
        column[self._spans[0].start : self._spans[-1].stop] = self._ranks.join(f, sizes)
        return integrate_twice(column)[own.start : own.stop]
