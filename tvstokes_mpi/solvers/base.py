"""What the methods have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.domain import Part
from tvstokes_mpi.solvers.problems import Measure, Problem
from tvstokes_mpi.workspace import Planes, Workspace


class Solver(ABC):
    """A primal `u` and a dual `p` for a problem. Creating one, and every method, is collective.

    `p` has the x and y planes of each component in turn. The defaults here suit a dual method,
    which keeps `u = P (F - Div p)`.
    """

    stride = shortest = 1  # the most iterations that `advance` takes at once, and the fewest that are worth it

    def __init__(self, problem: Problem, options: Options, workspace: Workspace) -> None:
        self.problem, self.subdomain = problem, problem.subdomain
        self.u = problem.start()
        self.p = workspace.planes(problem.data.shape, 2 * problem.components)
        self.numbers: dict[str, float] = {}  # the part of the state that is not in planes

    def start(self, tol: float) -> None:  # noqa: B027
        """Find a better starting point before the first iteration, if that is worth it for this tolerance."""

    @abstractmethod
    def advance(self, count: int) -> None:
        """Iterate."""

    def estimate(self) -> float | None:
        """Return a guess at the gap, where that is much cheaper than `certify`."""
        return None

    def certify(self) -> Measure:
        """Make `u` fit to be the result, and bound its gap."""
        return self.problem.measure(self.u, self.p, self.problem.pressure)

    @contextmanager
    def certified(self) -> Iterator[Measure]:
        """Do what `certify` does for the length of a block, with no effect on later iterates."""
        yield self.certify()

    def observe(self) -> Measure:
        """Return what `certify` would, with no effect on later iterates."""
        with self.certified() as measure:
            return measure

    def start_from_dual(self) -> None:
        """Before the first iteration: make the other variables fit a `p` that has been overwritten."""
        self._follow_dual()

    def state(self) -> dict[str, Part]:
        """Return the planes that a checkpoint must hold."""
        return self._parts("p", self.p)

    def restored(self) -> None:
        """Rebuild the rest, after `state` and `numbers` have been overwritten."""
        self._follow_dual()

    def _follow_dual(self) -> None:
        self.subdomain.exchange(self.p)
        self.problem.primal(self.u, self.p)

    def _parts(self, name: str, planes: Planes) -> dict[str, Part]:
        return {f"{name}{n}": self.subdomain.part(plane) for n, plane in enumerate(planes)}
