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
        partial = np.zeros((self._ranks.size, 2, f.shape[1]))
        for n, downward in enumerate((True, False)):
            carry = row_vector(partial[0, 0] * 0)
            recur(f, self._r, self._one, carry, downward, False)
            partial[self._ranks.rank, n] = carry[0]
        self._ranks.sum(partial)

        own, height = self._spans[self._ranks.rank], self._height
        down, up, at_bottom, at_top = np.zeros((4, f.shape[1]))
        for span, (leaving_down, leaving_up) in zip(self._spans, partial, strict=True):
            at_bottom += self._power(height - span.stop) * leaving_down
            at_top += self._power(span.start) * leaving_up
            if span.stop <= own.start:
                down += self._power(own.start - span.stop) * leaving_down
            if span.start >= own.stop:
                up += self._power(span.start - own.stop) * leaving_up
        across, echoes = self._power(height), -1 / np.expm1(2 * height * self._log_r)
        down += self._power(own.start) * (at_top + across * at_bottom) * echoes
        up += self._power(height - own.stop) * (at_bottom + across * at_top) * echoes
        return row_vector(down), row_vector(up)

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
