"""Choosing the variant and parameters of least estimated error."""

import math
from dataclasses import replace

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.plane.risk import Risk

_STRIDES = (math.sqrt(2), 2**0.25, 2**0.125)
_REACH = {"delta": 4.0, "alpha": 4.0, "epsilon": 1000.0}  # factors from the default that the search may go
_MOST_MOVES = 8
_ALPHA_STRIDE, _MOST_ALPHA_STEPS = 1.2, 5


def search(trials: Risk, defaults: list[Parameters], fixed: set[str]) -> Parameters:
    """The parameters of least estimated risk, searched from each variant's defaults but for the `fixed`."""
    found = []
    for default in defaults:
        free = [name for name in _REACH if name not in fixed and (name, default.variant) != ("epsilon", "irv2")]
        found.append((_descend(trials, default, default, free, _STRIDES[:1]), default, free))
    return _descend(trials, *min(found, key=lambda each: trials.risk(each[0])), _STRIDES[1:])


def best_alpha(trials: Risk, default: Parameters) -> Parameters:
    """Walk downhill along alpha alone, and end at the lowest point of a parabola."""

    def at(steps: float) -> Parameters:
        return replace(default, alpha=default.alpha * _ALPHA_STRIDE**steps)

    n = 0
    for way in (1, -1):
        while abs(n) < _MOST_ALPHA_STEPS and trials.risk(at(n + way)) < trials.risk(at(n)):
            n += way
    before, here, after = (trials.risk(at(n + way)) for way in (-1, 0, 1))
    curvature = before - 2 * here + after
    return at(n + (before - after) / (2 * curvature) if here <= min(before, after) and curvature > 0 else n)


def _descend(
    trials: Risk, best: Parameters, default: Parameters, free: list[str], strides: tuple[float, ...]
) -> Parameters:
    """Compass search on a logarithmic scale."""
    for stride in strides:
        for _ in range(_MOST_MOVES):
            before = best
            for name in free:
                factor = stride**4 if name == "epsilon" else stride
                values = (float(f"{getattr(best, name) * f:.3g}") for f in (factor, 1 / factor))
                near = (v for v in values if 1 / _REACH[name] <= v / getattr(default, name) <= _REACH[name])
                moves = (replace(best, **{name: value}) for value in near)  # type: ignore[arg-type]
                best = next((move for move in moves if trials.risk(move) < trials.risk(best)), best)
            if best == before:
                break
    return best
