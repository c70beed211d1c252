"""The model's parameters, and their defaults for a noise level."""

import math
from dataclasses import dataclass

from tvstokes_mpi.model.noise import Noise

DEFAULT_VARIANT = "irv1-aligned"

# delta, 1 / alpha and sqrt(epsilon) in units of sigma: for an image with no detail, and for one that is all
# detail. From scripts/calibrate.py.
MULTIPLES = {
    "irv1-aligned": ((1.59, 1.0, 0.72), (1.0, 0.49, 2.14)),
    "irv1": ((1.15, 1.04, 0.88), (0.5, 0.22, 10.0)),
    "irv2": ((1.18, 1.0, 1.0), (0.64, 0.24, 1.0)),
}


@dataclass(frozen=True)
class Parameters:
    """`sigma` is in the image's units. The paper's three are for intensities divided by `data_range`."""

    variant: str
    sigma: float
    data_range: float
    delta: float
    alpha: float
    epsilon: float

    @classmethod
    def default(cls, variant: str, noise: Noise, data_range: float) -> "Parameters":
        """Multiples of a positive noise level. The more detail there is to lose, the less they smooth."""
        ends = zip(*MULTIPLES[variant], strict=True)
        delta, mu, softness = (a * math.pow(b / a, noise.detail) * noise.sigma / data_range for a, b in ends)
        return cls(variant, noise.sigma, data_range, delta, 1 / mu, softness**2)
