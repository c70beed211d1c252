"""Setting aside an exactly constant region at the border, such as the outside of a reconstruction circle.

It holds no measurement. Solved with the rest, it would be filled in, and would draw the rim of the picture towards its
own value. So it is treated as missing. Noise can hit the same value, but not in a whole square.
"""

import numpy as np

from tvstokes_mpi.pipeline.needs import Needs
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.pipeline.untouched import Untouched
from tvstokes_mpi.workspace import Array

_REACH = 2  # from the middle of such a square
_ROUNDING = 1e-6  # in units of the image's scale

NEEDS = Needs(halo=_REACH)


def set_aside_border(steps: Steps, values: Array, constant: float, untouched: Untouched) -> None:
    """Collective: turn into NaN every square of a slice that has the `constant`, which is in the input's units."""
    domain = steps.domain
    reach = (0, _REACH, _REACH)[-values.ndim :]
    wanted = (constant - steps.offset) / steps.scale
    tolerance = _ROUNDING * (abs(wanted) + abs(constant / steps.scale))
    with steps.workspace.scope():
        middles = steps.new_array()
        for part in domain.block.tiles():
            around = domain.padded(values, part.grown(reach))
            differs = np.abs(around - wanted) > tolerance  # neither what is missing nor what is beyond the border does
            domain.reader(middles)(part)[:] = ~_any_in_square(differs)
        domain.exchange([middles])
        for part in domain.block.tiles():
            own = domain.reader(values)(part)
            is_constant = np.abs(own - wanted) <= tolerance
            if is_constant.any():
                is_constant &= _any_in_square(domain.mirrored(middles, part.grown(reach), "symmetric") > 0)
                untouched.mark(part, is_constant)
                own[is_constant] = np.nan
    domain.exchange([values])


def _any_in_square(found: Array) -> Array:
    """Return for each pixel that is `_REACH` from the rim whether anything is found in the square around it."""
    for _ in range(_REACH):
        found = found[..., :-2, :] | found[..., 1:-1, :] | found[..., 2:, :]
        found = found[..., :-2] | found[..., 1:-1] | found[..., 2:]
    return found
