"""The y half of the block-DCT formula, summed in closed form.

After the DCT along x, the column of frequency k needs `C^T (-sigma_y^2 - sigma_k^2)^-1 C`. Summed over
the y frequencies, entry (i, j) of that matrix is `-kappa r^|i - j|` plus mirror images of the same, with
`r + 1/r = 2 + sigma_k^2` and `kappa = r / (1 - r^2)`. A block therefore acts on all others through two partial
sums per column, and on itself through a recurrence down and one up. No transform along y is left.
"""

import numpy as np

from tvstokes_mpi.kernels.recurrences import recur, recur_and_weigh
from tvstokes_mpi.parallel.geometry import Spans
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.workspace import Array, row_vector

MOST_ALLREDUCE_ROWS = 8  # of the process grid; the table of partial sums grows with them


def log_ratio(sigma: Array) -> Array:
    """The logarithm of `r`."""
    return -2 * np.arcsinh(sigma / 2)


class Columns:
    """Solves `(second difference - sigma^2) x = f` down each column, on `height` rows with Neumann ends.

    Rank n of `ranks` holds the rows `spans[n]`. Rows that no rank holds have `f = 0`.
    """

    def __init__(self, ranks: Ranks, spans: Spans, height: int, sigma: Array) -> None:
        self._ranks, self._spans, self._height = ranks, spans, height
        self._singular = len(sigma) > 0 and sigma[0] == 0
        self._log_r = log_ratio(np.where(sigma > 0, sigma, 1))  # the singular column is solved apart
        r = np.exp(self._log_r)
        self._kappa = -r / np.expm1(2 * self._log_r)
        self._across, self._echoes = self._power(height), -1 / np.expm1(2 * height * self._log_r)
        self._r, self._minus_r, self._one = row_vector(r), row_vector(-r), row_vector(np.ones_like(r))

    def solve(self, f: Array) -> None:
        """Collective: replace this rank's rows of `f` by those of `x`."""
        constant_mode = self._integrate_twice(f[:, 0]) if self._singular else None
        down, up = self._incoming(f)
        recur(f, self._r, self._one, down, True, True)
        up[:] = -self._kappa * (up + self._r * down)  # x in the row after the block
        recur(f, self._r, self._minus_r, up, False, True)
        if constant_mode is not None:
            f[:, 0] = constant_mode

    def weigh(self, f: Array, weights: Array) -> Array:
        """Collective: `x @ weights` on this rank's rows, leaving `f` as it is. The singular column must weigh 0."""
        sums, scaled = np.zeros(len(f)), row_vector(-self._kappa * weights)
        for carry, downward in zip(self._incoming(f), (True, False), strict=True):
            recur_and_weigh(f, self._r, scaled, carry, downward, sums)
        return sums

    def _incoming(self, f: Array) -> tuple[Array, Array]:
        """What all rows above the block contribute to a recurrence down, and all below to one up."""
        leaving = np.empty((2, f.shape[1]))  # the block's two partial sums
        for n, downward in enumerate((True, False)):
            carry = row_vector(np.zeros(f.shape[1]))
            recur(f, self._r, self._one, carry, downward, False)
            leaving[n] = carry[0]
        down, up = (self._by_allreduce if self._ranks.size <= MOST_ALLREDUCE_ROWS else self._by_doubling)(leaving)

        own, height = self._spans[self._ranks.rank], self._height
        from_top, from_bottom = self._power(own.start), self._power(height - own.stop)
        at_bottom, at_top = self._ranks.sum(leaving * (from_bottom, from_top))
        down += from_top * (at_top + self._across * at_bottom) * self._echoes
        up += from_bottom * (at_bottom + self._across * at_top) * self._echoes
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

    def _integrate_twice(self, f: Array) -> Array:
        """The pseudo-inverse where sigma is 0."""
        own = self._spans[self._ranks.rank]
        column = np.zeros(self._height)
        column[own.start : own.stop] = f
        self._ranks.sum(column)
        x = np.concatenate(([0], np.cumsum(np.cumsum(column - column.mean()))[:-1]))
        return x[own.start : own.stop] - x.mean()
