"""One sweep over a frame, in strips of rows that need not wait for each other.

A strip that is swept as if it were the whole image comes out wrong only within `REACH` rows of a cut. So the rows
around each cut are copied beforehand and swept apart, as a *patch*, whose middle then replaces the wrong ones. Every
pixel goes through the same arithmetic as in a single sweep.

Threads take a strip each. A rank with one thread can sweep its block while the halo above it is still on its way.
"""

from itertools import pairwise

from tvstokes_mpi.options.options import SWEEP
from tvstokes_mpi.parallel.geometry import chop
from tvstokes_mpi.solvers.problems import Problem
from tvstokes_mpi.workspace import RING, Array, Planes, Shape, Workspace

REACH = SWEEP + 1
_LEAST_ROWS, _LEAST_PIXELS = 14 * REACH, 1 << 16  # of a strip, so that its patch adds little
_FRONTS_PER_POLL = 2 * (RING - SWEEP - 1)


def strip_count(shape: Shape, threads: int) -> int:
    """Into how many strips the threads cut a frame."""
    return max(min(threads, shape[0] // _LEAST_ROWS, shape[0] * shape[1] // _LEAST_PIXELS), 1)


def hides_halo(height: int, spans_nodes: bool) -> bool:
    """Whether a block is worth a patch. Within a node, the exchange is over sooner than a patch would be."""
    return spans_nodes and height >= _LEAST_ROWS


class Strips:
    """Sweeps the planes `state` of a problem."""

    def __init__(self, problem: Problem, state: Planes, workspace: Workspace) -> None:
        self._problem, self._state, self._threads = problem, state, workspace.threads
        subdomain, (height, width) = problem.subdomain, problem.data.shape
        count = strip_count((height, width), self._threads.count)
        self._strips = list(pairwise(height * n // count for n in range(count + 1)))
        self._bars = [workspace.planes((min(RING, height), width), problem.components) for _ in range(count)]
        self._hides = count == 1 and 0 < subdomain.halo[0] <= REACH
        self._hides &= hides_halo(len(subdomain.block.rows), subdomain.spans_nodes)
        patches = count - 1 + (self._hides and subdomain.inner[0].start > 0)
        self._patches = [workspace.planes((4 * REACH, width), len(state)) for _ in range(patches)]

    def sweep(self, steps: Array, stale: bool) -> None:
        """Collective if the halo is `stale`, and so has to be exchanged first."""
        if stale and self._hides:
            self._sweep_while_exchanging(steps)
            return
        if stale:
            self._problem.subdomain.exchange(self._state)
        if len(self._strips) == 1:
            self._sweep(self._state, 0, self._bars[0], steps)
            return
        cuts = [(top - 2 * REACH, patch) for (top, _), patch in zip(self._strips[1:], self._patches, strict=True)]

        def strip(n: int) -> None:
            top, bottom = self._strips[n]
            self._sweep(_rows(self._state, top, bottom), top, self._bars[n], steps)
            if n:
                self._sweep(cuts[n - 1][1], cuts[n - 1][0], self._bars[n], steps)

        self._threads.map(lambda cut: _copy(_rows(self._state, cut[0], cut[0] + 4 * REACH), cut[1]), cuts)
        self._threads.map(strip, list(range(len(self._strips))))
        self._threads.map(lambda cut: self._mend(cut[1], cut[0], REACH, 3 * REACH), cuts)

    def _sweep_while_exchanging(self, steps: Array) -> None:
        subdomain, state, bar = self._problem.subdomain, self._state, self._bars[0]
        subdomain.begin_exchange(state, 1).finish()
        top, bottom = subdomain.inner[0].start, subdomain.inner[0].stop
        exchange, body = subdomain.begin_exchange(state, 0), _rows(state, top, len(state[0]))
        if top:
            patch = _rows(self._patches[0], 0, top + 2 * REACH)
            _copy(_rows(body, 0, 2 * REACH), _rows(patch, top, top + 2 * REACH))
        clear = bottom - top - 1  # the fronts that do not reach the halo below
        for fronts in chop(range(clear), _FRONTS_PER_POLL):
            self._sweep(body, top, bar, steps, (fronts.start, fronts.stop))
            exchange.poll()
        exchange.finish()
        if top:
            _copy(_rows(state, 0, top), _rows(patch, 0, top))
        self._sweep(body, top, bar, steps, (clear, len(body[0]) + len(steps)))
        if top:
            self._sweep(patch, 0, bar, steps)
            self._mend(patch, 0, 0, top + REACH)

    def _sweep(self, state: Planes, top: int, bar: Planes, steps: Array, fronts: tuple[int, int] | None = None) -> None:
        height = len(state[0])
        self._problem.sweep(
            state, self._problem.data[top : top + height], bar, steps, fronts or (0, height + len(steps))
        )

    def _mend(self, patch: Planes, top: int, first: int, last: int) -> None:
        _copy(_rows(patch, first, last), _rows(self._state, top + first, top + last))


def _rows(planes: Planes, top: int, bottom: int) -> Planes:
    return tuple(plane[top:bottom] for plane in planes)


def _copy(sources: Planes, targets: Planes) -> None:
    for source, target in zip(sources, targets, strict=True):
        target[:] = source
