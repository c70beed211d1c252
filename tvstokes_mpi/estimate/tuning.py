"""Choosing the variant and parameters of least estimated error."""

import math
from dataclasses import replace

from tvstokes_mpi.estimate.risk import Trials
from tvstokes_mpi.model.parameters import Parameters

_STRIDES = (math.sqrt(2), 2**0.25, 2**0.125)
_REACH = {"delta": 4.0, "alpha": 4.0, "epsilon": 1000.0}  # factors from the default that the search may go
_MOST_MOVES = 8
_ALPHA_STRIDE, _MOST_ALPHA_STEPS = 1.2, 5


def search(trials: Trials, defaults: list[Parameters], fixed: set[str]) -> Parameters:
    """The parameters of least estimated risk, searched from each variant's defaults but for the `fixed`."""

    def descend(start: Parameters, default: Parameters, strides: tuple[float, ...]) -> Parameters:
        free = [name for name in _REACH if name not in fixed]
        if default.variant == "irv2" and "epsilon" in free:  # which does not use it
            free.remove("epsilon")
        return _descend(trials, start, default, free, strides)

    default_of = {descend(default, default, _STRIDES[:1]): default for default in defaults}
    best = min(default_of, key=trials.risk)
    return descend(best, default_of[best], _STRIDES[1:])


def best_alpha(trials: Trials, default: Parameters) -> Parameters:
    """Walk downhill along alpha alone, and end at the lowest point of a parabola."""

    def at(steps: float) -> Parameters:
        return replace(default, alpha=default.alpha * _ALPHA_STRIDE**steps)

    n = 0
    for way in (1, -1):
        while abs(n) < _MOST_ALPHA_STEPS and trials.risk(at(n + way)) < trials.risk(at(n)):
            n += way
    before, here, after = (trials.risk(at(n + way)) for way in (-1, 0, 1))
    curvature = before - 2 * here + after
    if here <= min(before, after) and curvature > 0:
        return at(n + (before - after) / (2 * curvature))
    return at(n)


def _descend(
    trials: Trials, best: Parameters, default: Parameters, free: list[str], strides: tuple[float, ...]
) -> Parameters:
    """Compass search on a logarithmic scale."""
    for stride in strides:
        for _ in range(_MOST_MOVES):
            before = best
            for name in free:
                best = _moved(trials, best, default, name, stride)
            if best == before:
                break
    return best


def _moved(trials: Trials, here: Parameters, default: Parameters, name: str, stride: float) -> Parameters:
    """A stride up or down in one parameter, if that lowers the risk and stays near the default."""
    if name == "epsilon":
        stride **= 4
    for factor in (stride, 1 / stride):
        value = float(f"{getattr(here, name) * factor:.3g}")
        there = here.with_values({name: value})
        is_near = 1 / _REACH[name] <= value / getattr(default, name) <= _REACH[name]
        if is_near and trials.risk(there) < trials.risk(here):
            return there
    return here
