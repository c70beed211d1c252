"""The paper's stop rule, for a step of `tvstokes_mpi.paper`."""

import math

from tvstokes_mpi import paper

TOLERANCE = 1e-7


def by_the_papers_rule(
    step: paper.TangentFieldSmoothing | paper.ImageReconstruction, size: int, cap: int
) -> list[float]:
    """Advance until the root mean square of the dual residual settles, and return each iteration's dual energy.

    `size` is the number of values in the step's whole result.
    """
    energies: list[float] = []
    while step.iterations < cap:
        step.advance()
        energies.append(step.dual_energy())
        if len(energies) > 1 and abs(math.sqrt(energies[-1]) - math.sqrt(energies[-2])) < TOLERANCE * math.sqrt(size):
            break
    return energies
