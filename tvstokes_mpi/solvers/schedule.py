"""The step sizes of the primal-dual method: Chambolle and Pock's accelerated scheme, over-relaxed."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tvstokes_mpi.kernels.sweeps import PULL, REACH
from tvstokes_mpi.workspace import Array

_KNOTS = (0, 2, 3, 4, 5)  # minus the logarithm of the primal step size


@dataclass(frozen=True)
class StepRule:
    """How the step sizes develop. The theory wants `rho` below 2, and a last `acceleration` of at most 1."""

    first_step: float  # of the primal variable
    rho: float  # the over-relaxation
    acceleration: tuple[float, ...]  # at the knots: the share of the strong convexity by which the primal step shrinks


SHORT = StepRule(first_step=1.5, rho=1.8, acceleration=(1, 1, 1, 1, 1))
SHORT_FOR_GRADIENTS = StepRule(first_step=1.5, rho=1.8, acceleration=(0.8,) * 5)  # 7% fewer iterations in a plane
# Slow while `u` has far to go, and then quick for a while, which smooths the ripples out of it. The numbers come from a
# search for the fewest iterations, on photographs and real frames at strengths of 0.6 to 2.
LONG = StepRule(first_step=1.25, rho=1.95, acceleration=(0.4, 0.6, 1.3, 1, 0.8))

_ROUGH_GAP = 1e-2
SHORTEST_SWEEP = 2


def is_rough_tangent_field(tol: float, pressure: Array | None) -> bool:
    """Return whether a solve is of a tangent field, the only problem with a pressure, and to a loose tolerance.

    It then needs a sixth fewer iterations under the rule `LONG`, even without a coarse start, and if it aims at its end
    to within `SHORTEST_SWEEP`. To aim step 2 as closely would cost the refined picture up to 0.05 dB.
    """
    return tol >= _ROUGH_GAP and pressure is not None


class Schedule:
    """The step sizes of one solve.

    `norm` bounds the operator's squared norm. A pressure takes its share of the dual step size.
    """

    def __init__(self, norm: float, pressure_share: float = 0.0, step_rule: StepRule = SHORT) -> None:
        self.step_rule = step_rule
        self.t = step_rule.first_step
        self.forgets_primal = False  # whether the next iteration takes `u` from the dual alone
        self._norm = norm
        self._pressure_share = pressure_share

    def expect_long_solve(self, first_step: float = LONG.first_step) -> None:
        """Switch to the schedule for long solves. Call this before the first sweep."""
        self.step_rule = LONG
        self.t = first_step

    def next_steps(self, count: int, dtype: np.dtype[np.floating]) -> Array:
        """The `steps` of a sweep. Its last iteration is not over-relaxed, which puts `p` back into its disc."""
        table, self.t = _steps(self.step_rule, self.t, count, self._norm, self._pressure_share)
        steps = table.astype(dtype)
        if self.forgets_primal:
            steps[0, PULL] = steps[0, REACH] = 1
            self.forgets_primal = False
        return steps

    def numbers(self) -> dict[str, float]:
        """What a checkpoint must hold."""
        return {"t": self.t, "is_long": float(self.step_rule is LONG)}

    def restore(self, numbers: dict[str, float]) -> None:
        """The reverse of `numbers`, for a new schedule."""
        self.t = numbers["t"]
        if numbers["is_long"]:
            self.step_rule = LONG


@lru_cache(maxsize=256)
def _steps(step_rule: StepRule, t: float, count: int, norm: float, pressure_share: float) -> tuple[Array, float]:
    """Return the table of `count` steps that begin with the primal step size `t`, and the size after them."""
    steps = []
    for rho in [step_rule.rho] * (count - 1) + [1.0]:
        acceleration = float(np.interp(-math.log(t), _KNOTS, step_rule.acceleration))
        pull, theta = t / (1 + t), (1 + acceleration * rho * t) ** -0.5
        t *= theta
        s = 1 / (norm * t)
        steps.append((rho * pull, (1 + theta) * pull, s * (1 - pressure_share), rho * s * pressure_share, rho))
    return np.array(steps), t
