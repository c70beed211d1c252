"""The loop that runs any method until its stop rule holds."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict

from tvstokes_mpi.options import Options
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.solvers.problems import Measure
from tvstokes_mpi.solvers.volume import VolumeSolver

_FIRST_CHECK = 16


def iterate(solver: Solver | VolumeSolver, progress: Progress, options: Options, pause: Callable[[], None]) -> None:
    """Collective: go on from `progress` to the stop rule or the cap, calling `pause` wherever the state is whole."""
    if progress.iterations == 0:
        started = time.perf_counter()
        solver.start(options.tolerance)
        progress.seconds += time.perf_counter() - started
    while not progress.finished:
        started = time.perf_counter()
        due = _next_check(progress, options.tolerance)
        to_check = max(math.ceil(due - progress.iterations), solver.shortest)
        count = min(solver.stride, options.cap - progress.iterations, to_check)
        solver.advance(count)
        progress.iterations += count
        capped = progress.iterations == options.cap
        if options.history and isinstance(solver, Solver):
            progress.history.append({"iteration": progress.iterations, **asdict(solver.observe())})
        if options.stop == "paper" and isinstance(solver, Solver):
            _check_residual(solver, progress, options.tolerance)
        elif capped or progress.iterations >= due:
            _check_gap(solver, progress, options.tolerance, capped)
        progress.finished = progress.converged or capped
        progress.seconds += time.perf_counter() - started
        if not progress.finished:
            pause()


def _check_gap(solver: Solver | VolumeSolver, progress: Progress, tol: float, must_certify: bool) -> None:
    estimate = solver.estimate()
    if estimate is not None and estimate * progress.bias > tol and not must_certify:
        progress.checks.append((progress.iterations, estimate * progress.bias))
        return
    measure = solver.certify()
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
    """A check costs an iteration or two, so aim it at the expected end; from far away, aim short."""
    if not progress.checks:
        return _FIRST_CHECK
    last = progress.checks[-1][0]
    expected = progress.expected_iterations(tol)
    return max(min(expected if expected < 2 * last else 0.8 * expected, 4 * last), 1.02 * last)
