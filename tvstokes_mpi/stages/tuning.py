"""Choosing the variant and parameters of least estimated error."""

import math
from dataclasses import replace

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.stages.risk import Trials
from tvstokes_mpi.stages.steps import Steps

_STRIDES = (math.sqrt(2), 2**0.25, 2**0.125)
_REACH = {"delta": 4.0, "alpha": 4.0, "epsilon": 1000.0}  # factors from the default that the search may go
_MOST_MOVES = 8


def tune(steps: Steps, noise: Noise, defaults: list[Parameters], fixed: set[str]) -> Parameters:
    """Collective: the parameters of least estimated risk, searched from each variant's defaults but for the `fixed`."""
    trials, found = Trials(steps, noise, defaults[0]), []
    for default in defaults:
        free = [name for name in _REACH if name not in fixed and (name, default.variant) != ("epsilon", "irv2")]
        found.append((_descend(trials, default, default, free, _STRIDES[:1]), default, free))
    return _descend(trials, *min(found, key=lambda each: trials.risk(each[0])), _STRIDES[1:])


def _descend(
    trials: Trials, best: Parameters, default: Parameters, free: list[str], strides: tuple[float, ...]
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
