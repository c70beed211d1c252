"""Advancing any method sweep by sweep, and its stop rules."""

import math
import time
from collections.abc import Generator, Iterator
from dataclasses import asdict
from typing import Generic, TypeVar

from tvstokes_mpi.options.options import Options
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.solvers.deck import DeckSolver
from tvstokes_mpi.solvers.problems import Measure
from tvstokes_mpi.solvers.volume import VolumeSolver

T = TypeVar("T")

_FIRST_CHECK = 16


class RunningStep:
    """One of the two steps while it is being solved. Its caller owns the loop, and may report, save or stop between
    two calls of `advance`. `name` is one of `STEPS`, and the set-up has `started` at that time.
    """

    def __init__(self, name: str, solver: Solver | VolumeSolver, options: Options, started: float) -> None:
        self.name = name
        self.solver = solver
        self.progress = Progress(seconds=time.perf_counter() - started)
        self.needs_start = True  # whether the solver may still replace its iterates by a better start
        self._options = options

    @property
    def is_finished(self) -> bool:
        """Whether the stop rule holds, or the cap is reached."""
        return self.progress.finished

    def advance(self) -> None:
        """Collective: make one sweep, and check the stop rule if that is due."""
        solver, progress, options = self.solver, self.progress, self._options
        started = time.perf_counter()
        if progress.iterations == 0 and self.needs_start:
            solver.start(options.tolerance)
        count, is_due = _next_sweep(solver, progress, options)
        solver.advance(count)
        progress.iterations += count
        if options.history and isinstance(solver, Solver):
            progress.history.append({"iteration": progress.iterations, **asdict(solver.observe())})
        if options.stop == "paper" and isinstance(solver, Solver):
            _check_residual(solver, progress, options.tolerance)
        elif is_due:
            estimate = solver.estimate()
            if not _is_short_of_the_end(progress, estimate, options):
                _enter_certificate(progress, solver.certify(), estimate, options.tolerance)
        progress.finished = _is_finished(progress, options)
        progress.seconds += time.perf_counter() - started


# Work that yields each step that it has set up, goes on once its caller has finished that, and returns a `T`.
InSteps = Generator[RunningStep, None, T]


class Stepwise(Generic[T]):
    """Lets a `for` loop take the steps of some work. After the loop, the work's `result` is there."""

    result: T

    def __init__(self, work: InSteps[T]) -> None:
        self._work = work

    def __iter__(self) -> Iterator[RunningStep]:
        self.result = yield from self._work


def finished(work: InSteps[T]) -> T:
    """Collective: take every step of some work to its end, and return the result."""
    steps = Stepwise(work)
    for step in steps:
        while not step.is_finished:
            step.advance()
    return steps.result


def iterate_deck(solver: DeckSolver, options: Options) -> list[Progress]:
    """Take each plane to its own certificate or to the cap, by the same sweeps and checks as a `RunningStep`."""
    solver.start(options.tolerance)
    progresses = [Progress() for _ in range(solver.count)]
    unfinished = list(range(solver.count))
    while unfinished:
        counts = [0] * solver.count
        due = []
        for k in unfinished:
            counts[k], is_due = _next_sweep(solver, progresses[k], options)
            progresses[k].iterations += counts[k]
            if is_due:
                due.append(k)
        solver.advance(counts)

        estimates = dict(zip(due, solver.estimate(due), strict=True))
        near = []
        for k in due:
            if not _is_short_of_the_end(progresses[k], estimates[k], options):
                near.append(k)
        if near:
            for k, measure in zip(near, solver.certify(near), strict=True):
                _enter_certificate(progresses[k], measure, estimates[k], options.tolerance)
                progresses[k].finished = _is_finished(progresses[k], options)
        unfinished = [k for k in unfinished if not progresses[k].finished]
    return progresses


def _next_sweep(solver: Solver | VolumeSolver | DeckSolver, progress: Progress, options: Options) -> tuple[int, bool]:
    """Return its number of iterations, and whether the gap is to be checked after it."""
    due = _next_check(progress, options.tolerance)
    to_check = max(math.ceil(due - progress.iterations), solver.shortest)
    count = min(solver.stride, options.cap - progress.iterations, to_check)
    return count, progress.iterations + count >= min(due, options.cap)


def _is_finished(progress: Progress, options: Options) -> bool:
    return progress.converged or progress.iterations == options.cap


def _is_short_of_the_end(progress: Progress, estimate: float | None, options: Options) -> bool:
    """Return whether the estimate shows that a certificate would be wasted. It then counts as the check."""
    if estimate is None or progress.iterations == options.cap:
        return False
    gap = estimate * progress.bias
    if gap > options.tolerance:
        progress.checks.append((progress.iterations, gap))
        return True
    return False


def _enter_certificate(progress: Progress, measure: Measure, estimate: float | None, tol: float) -> None:
    if estimate:
        progress.bias = measure.gap / estimate
    _record(progress, measure)
    progress.converged = tol > 0 and measure.gap <= tol


def _check_residual(solver: Solver, progress: Progress, tol: float) -> None:
    """The paper's rule: the root mean square of the dual residual has changed by less than `tol`."""
    previous, measure = progress.dual_energy, solver.certify()
    if len(progress.checks) > 1 and progress.checks[-1][0] < 1.1 * progress.checks[-2][0]:
        progress.checks.pop()  # one point per 10 % is enough to draw
    _record(progress, measure)
    values = solver.problem.components * math.prod(solver.subdomain.shape)
    change = abs(math.sqrt(measure.dual_energy) - math.sqrt(previous))
    progress.converged = progress.iterations > 1 and change < tol * math.sqrt(values)


def _record(progress: Progress, measure: Measure) -> None:
    progress.gap, progress.energy, progress.dual_energy = measure.gap, measure.energy, measure.dual_energy
    progress.checks.append((progress.iterations, measure.gap))


def _next_check(progress: Progress, tol: float) -> float:
    """Return the iteration of the next check. One costs an iteration or two, so it is aimed at the expected end."""
    if not progress.checks:
        return _FIRST_CHECK
    last = progress.checks[-1][0]
    expected = progress.expected_iterations(tol)
    return max(min(expected if expected < 2 * last else 0.8 * expected, 4 * last), 1.02 * last)
