"""What an image holds beside its noise, in a few numbers from which `model/parameters.py` takes its defaults.

| trait | |
| --- | --- |
| `detail` | the share of a patch's variance that is not noise |
| `clumping` | the noise's low frequencies over its mean, as a logarithm; 0 for white noise |
| `faint` | the logarithm of the share of patches with structure near the noise, which smoothing would cost |
| `edges` | of the patches with structure, the share in which it is far above the noise |
| `sparsity` | the logarithm of how much weaker than planned stabilised noise is, as below a few photons |
| `coarse`, `fine` | how far two bands of frequencies stand out of the noise |
| `emptiness` | 1 where not even slopes do, and soon 0 |
| `share` | the noise's part in the variance of the whole picture |
"""

import math

import numpy as np

from tvstokes_mpi.noise.patches import Patches, band
from tvstokes_mpi.workspace import Array

_FAINT, _STRONG = 2, 12  # times the noise's variance


def measure(patches: Patches, power: Array, weights: Array | None = None) -> dict[str, float]:
    """Measure the traits of a picture.

    `power` is the noise's, for each coefficient. Each patch counts by its weight, and a blank one not at all.
    """
    weights = patches.varying * (1.0 if weights is None else weights)
    if not weights.any():
        return {}

    def mean(values: Array) -> float:
        return float(np.average(values, weights=weights))

    def relative(lowest: int, highest: int = 14) -> Array:
        return patches.weighed(band(lowest, highest) / power)

    noise = min(max(mean(relative(10)), 0.05), 1)

    def excess(signal: Array, reference: Array) -> float:
        """The reference has as many coefficients, so it scatters alike, Gaussian or not."""
        return max(mean(signal / (signal + 3 * noise) - reference / (reference + 3 * noise)), 0)

    structure = relative(1, 3)
    any_structure, strong = mean(structure > _FAINT), mean(structure > _STRONG)
    return {
        "detail": 1 - mean(1 / np.maximum(patches.weighed(band(1)) / (power @ band(1)), 1)),
        "clumping": max(math.log(power @ band(1, 4) / power.mean()), 0),
        "faint": math.log(any_structure - strong + 0.02),
        "edges": strong / (any_structure + 0.01),
        "sparsity": -math.log(noise),
        "coarse": excess(relative(1, 2), relative(12, 13)),
        "fine": min(excess(relative(6, 7), relative(10)), 0.3),
        "emptiness": math.exp(-15 * excess(relative(1, 1), relative(13, 13))),
        "share": float(power.mean() / max(patches.values.var(dtype=np.float64), power.mean())),
    }
