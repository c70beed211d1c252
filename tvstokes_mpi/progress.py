"""What is known about a step, while it runs and afterwards."""

import math
from dataclasses import dataclass, field

STEPS = ("tangent", "image")


@dataclass
class Progress:
    """The state of one step's loop. Checkpoints store these fields by name."""

    iterations: int = 0
    seconds: float = 0.0
    finished: bool = False
    converged: bool = False
    gap: float = 0.0  # this and the energies are as last certified
    energy: float = 0.0
    dual_energy: float = 0.0
    bias: float = 1.2  # certified gap over estimated gap
    checks: list[tuple[int, float]] = field(default_factory=list)  # (iteration, gap), estimates included
    history: list[dict[str, float]] = field(default_factory=list)

    def expected_iterations(self, tol: float) -> float:
        """When the gap should reach `tol`, if it goes on falling as a power of the iteration count."""
        if not self.checks or tol == 0:
            return math.inf
        (earlier, larger), (last, gap) = self.checks[max(len(self.checks) - 2, 0)], self.checks[-1]
        power = math.log(larger / gap) / math.log(last / earlier) if larger > gap > 0 else 3
        return last * (gap / tol) ** (1 / min(max(power, 1), 3.5))

    def __add__(self, other: "Progress") -> "Progress":
        """The worst case of two finished solves, with their time and energy in all, and the course of the first."""
        return Progress(
            iterations=max(self.iterations, other.iterations),
            seconds=self.seconds + other.seconds,
            finished=True,
            converged=self.converged and other.converged,
            gap=max(self.gap, other.gap),
            energy=self.energy + other.energy,
            checks=self.checks or other.checks,
        )
