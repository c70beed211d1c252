"""What an image holds beside its noise, in a few numbers from which `model/parameters.py` takes its defaults."""

import math

import numpy as np

from tvstokes_mpi.noise.patches import Patches, band
from tvstokes_mpi.workspace import Array


def of_correlated(patches: Patches, power: Array) -> dict[str, float]:
    """`detail` is the share of a patch's variance that is not noise. `clumping` is 0 for white noise."""
    variances = patches.power[patches.varying] @ band(1)
    detail = 1 - np.minimum(power @ band(1) / variances, 1).mean() if len(variances) else 0
    return {"detail": float(detail), "clumping": min(max(math.log(power @ band(1, 4) / power.mean()), 0), 2)}


def of_photons(patches: Patches, power: Array, weights: Array) -> dict[str, float]:
    """For stabilised patches, of which the bright ones count most, as their errors do.

    Below a few photons the stabilised noise is weaker than planned, and `sparsity` says by how much. `coarse` and
    `fine` say how far two bands stand out of the noise, and `emptiness` is 1 where not even slopes do.
    """
    traits, weights = of_correlated(patches, power), weights * patches.varying
    if not weights.any():
        return traits

    def mean(values: Array) -> float:
        return float(np.average(values, weights=weights))

    noise = min(max(mean(patches.power @ (band(10) / power)), 0.05), 1)

    def excess(signal: Array, reference: Array) -> float:
        """The reference has as many coefficients, so it scatters alike, Gaussian or not."""
        upper, lower = (patches.power @ (each / power / noise) for each in (signal, reference))
        return max(mean(upper / (upper + 3) - lower / (lower + 3)), 0)

    return traits | {
        "sparsity": -math.log(noise),
        "emptiness": math.exp(-15 * excess(band(1, 1), band(13, 13))),
        "coarse": excess(band(1, 2), band(12, 13)),
        "fine": excess(band(6, 7), band(10)),
    }
