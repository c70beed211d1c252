"""The model's parameters, and their defaults for a noise level."""

import math
from collections.abc import Container
from dataclasses import dataclass, replace

from tvstokes_mpi.noise.model import Noise

DEFAULT_VARIANT = "irv1-aligned"

# delta, 1 / alpha and sqrt(epsilon) in units of sigma: for an image with no detail, and for one that is all
# detail. From scripts/calibrate.py.
MULTIPLES = {
    "irv1-aligned": ((1.59, 1.0, 0.72), (1.0, 0.49, 2.14)),
    "irv1": ((1.15, 1.04, 0.88), (0.5, 0.22, 10.0)),
    "irv2": ((1.18, 1.0, 1.0), (0.64, 0.24, 1.0)),
}

# For the other noise models, the default variant's multiples: each is the product of these factors, raised to the
# image's traits (noise/traits.py). From the same script.
FACTORS = {
    "poisson": {
        "constant": (1.4, 0.86, 0.25),
        "sparsity": (1.0, 0.73, 0.79),
        "emptiness": (2.0, 2.3, 0.8),
        "coarse": (1.36, 1.43, 2.7),
        "fine": (0.32, 0.74, 3.4),
        "clumping": (0.4, 1.1, 0.7),
    },
    "correlated": {"constant": (2.2, 1.22, 0.22), "detail": (1.15, 0.4, 5.7), "clumping": (0.39, 1.15, 0.7)},
}


def _multiples(variant: str, noise: Noise) -> list[float]:
    """The more detail there is to lose, the less they smooth."""

    def under_white(variant: str) -> list[float]:
        return [a * math.pow(b / a, noise.traits.get("detail", 0)) for a, b in zip(*MULTIPLES[variant], strict=True)]

    if noise.name == "white":
        return under_white(variant)
    traits = noise.traits | {"constant": 1}
    return [
        own / default * math.prod(row[n] ** traits.get(name, 0) for name, row in FACTORS[noise.name].items())
        for n, (own, default) in enumerate(zip(under_white(variant), under_white(DEFAULT_VARIANT), strict=True))
    ]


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
        """Multiples of a positive noise level."""
        delta, mu, softness = (multiple * noise.level / data_range for multiple in _multiples(variant, noise))
        return cls(variant, noise.sigma, data_range, delta, 1 / mu, softness**2)

    def stronger(self, strength: float, fixed: Container[str]) -> "Parameters":
        """As for noise that is so many times stronger."""
        scaled = {"delta": self.delta * strength, "alpha": self.alpha / strength, "epsilon": self.epsilon * strength**2}
        return replace(self, **{name: value for name, value in scaled.items() if name not in fixed})  # type: ignore[arg-type]
