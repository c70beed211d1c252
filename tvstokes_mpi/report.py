"""What is known about a step while it runs, and the report made of that afterwards."""

import math
from dataclasses import dataclass, field
from typing import Any

REPORT_VERSION = 1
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
    bias: float = 1.15  # certified gap over estimated gap
    checks: list[tuple[int, float]] = field(default_factory=list)  # (iteration, gap), estimates included
    history: list[dict[str, float]] = field(default_factory=list)

    def expected_iterations(self, tol: float) -> float:
        """When the gap should reach `tol`, if it goes on falling as a power of the iteration count."""
        if not self.checks or tol == 0:
            return math.inf
        (earlier, larger), (last, gap) = self.checks[max(len(self.checks) - 2, 0)], self.checks[-1]
        power = math.log(larger / gap) / math.log(last / earlier) if larger > gap > 0 else 3
        return last * (gap / tol) ** (1 / min(max(power, 1), 3.5))

    def summary(self) -> dict[str, Any]:
        """The step's entry in the report."""
        names = ("iterations", "gap", "converged", "seconds", "energy")
        entry = {name: getattr(self, name) for name in names}
        entry["checks"] = [list(check) for check in self.checks]
        if self.history:
            entry["history"] = {name: [point[name] for point in self.history] for name in self.history[0]}
        return entry


def summed_steps(parts: list[dict[str, Any]]) -> dict[str, Any]:
    """A step's worst case over some planes or tiles, with its time and energy in all."""
    rules: dict[str, Any] = {"iterations": max, "gap": max, "converged": all, "seconds": sum, "energy": sum}
    return {name: rule(part[name] for part in parts) for name, rule in rules.items()}


def combine(planes: list[dict[str, Any]]) -> dict[str, Any]:
    """A run's record, from those of its planes.

    For several planes, a parameter that differs between them is None, and a step gives its worst case.
    """
    if len(planes) == 1:
        return planes[0]
    solved = [plane for plane in planes if plane["parameters"]["delta"]] or planes[:1]
    shared = {
        key: {name: v if all(each[key][name] == v for each in solved) else None for name, v in solved[0][key].items()}
        for key in ("parameters", "noise")
    }
    steps = {step: summed_steps([plane["steps"][step] for plane in planes]) for step in STEPS}
    totals = {name: sum(plane[name] for plane in planes) for name in ("seconds", "clipped", "hot_pixels_removed")}
    return {
        **shared,
        **totals,
        "dithered": any(plane["dithered"] for plane in planes),
        "steps": steps,
        "planes": planes,
    }
