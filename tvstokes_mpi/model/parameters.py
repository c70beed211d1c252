"""The model's parameters, and their defaults for a noise level."""

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace

import numpy as np

from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.workspace import Array

DEFAULT_VARIANT = "irv1-aligned"

# delta, 1 / alpha and sqrt(epsilon) in units of sigma: for an image with no detail, and for one that is all
# detail. From scripts/experiments/calibrate.py.
MULTIPLES = {
    "irv1-aligned": ((1.59, 1.0, 0.72), (1.0, 0.49, 2.14)),
    "irv1": ((1.15, 1.04, 0.88), (0.5, 0.22, 10.0)),
    "irv2": ((1.18, 1.0, 1.0), (0.64, 0.24, 1.0)),
    "gradient": ((2.0, 1.01, 1.0), (1.4, 0.49, 2.25)),
}

# For the other kinds of noise, the default variant's multiples: each is the product of these factors, raised to the
# image's traits (noise/traits.py). From scripts/experiments/calibrate_noise.py. Its optimum for photons is flat: what
# it prints gains 0.03 dB on real frames, but loses 0.08 where the noise only resembles that of photons.
FACTORS = {
    "poisson": {
        "constant": (1.65, 0.78, 0.09),
        "sparsity": (0.83, 0.77, 0.92),
        "emptiness": (1.35, 2.9, 0.85),
        "coarse": (1.29, 2.0, 5.33),
        "fine": (0.8, 0.78, 84.61),
        "clumping": (0.29, 1.89, 0.85),
    },
    "correlated": {
        "constant": (1.98, 0.5, 0.11),
        "faint": (0.96, 0.73, 1.0),
        "edges": (0.66, 1.62, 7.19),
        "clumping": (0.48, 1.42, 0.93),
    },
    "chroma": {
        "constant": (1.92, 1.14, 0.09),
        "clumping": (0.67, 0.98, 1.0),
        "detail": (0.61, 0.18, 1.0),
        "emptiness": (0.94, 1.2, 1.0),
    },
}
# The same for volumes, where `thinness` is the logarithm of 3 over the sum of the axes' squared weights.
# From scripts/experiments/calibrate_volumes.py.
VOLUME_FACTORS = {
    "white": {"constant": (1.89, 0.56, 0.24), "thinness": (0.91, 1.38, 0.73), "detail": (0.95, 3.63, 2.07)},
    "poisson": {
        "constant": (1.73, 0.59, 0.3),
        "thinness": (0.96, 1.38, 1.01),
        "detail": (1.13, 2.94, 0.92),
        "sparsity": (1.15, 0.85, 0.98),
    },
    "correlated": {
        "constant": (1.37, 0.83, 0.76),
        "thinness": (1.08, 1.07, 0.86),
        "detail": (1.85, 2.26, 0.8),
        "clumping": (0.61, 0.59, 0.51),
    },
}
# Real volumes have a grain that the simulated ones lack. They gain 0.1 dB from a smaller delta and softer normals.
_VOLUME_DELTA, _LEAST_VOLUME_SOFTNESS = 0.87, 0.8
_LEAST_SOFTNESS = 0.2  # less gains nothing, and makes the result follow the tangent field's rounding errors


def _multiples(variant: str, noise: Noise) -> Array:
    """Delta, 1 / alpha and the root of epsilon, in units of the noise's level."""
    if noise.kind == "white":
        return _under_white(variant, noise)
    relative_to_default = _under_white(variant, noise) / _under_white(DEFAULT_VARIANT, noise)
    delta, mu, softness = relative_to_default * _product(FACTORS[noise.kind], noise.traits | {"constant": 1})
    return np.array([delta, mu, max(softness, _LEAST_SOFTNESS)])


def _under_white(variant: str, noise: Noise) -> Array:
    """The more detail there is to lose, the less they smooth."""
    plain, detailed = np.array(MULTIPLES[variant])
    return np.asarray(plain * (detailed / plain) ** noise.traits.get("detail", 0))


def _product(factors: Mapping[str, tuple[float, float, float]], traits: dict[str, float]) -> Array:
    product = np.ones(3)
    for name, row in factors.items():
        product *= np.power(row, traits.get(name, 0))
    return product


def volume_traits(noise: Noise, weights: tuple[float, ...]) -> dict[str, float]:
    """The traits by which a volume's defaults go."""
    return noise.traits | {"constant": 1, "thinness": math.log(3 / sum(weight**2 for weight in weights))}


def _volume_multiples(noise: Noise, weights: tuple[float, ...]) -> Array:
    delta, mu, softness = _product(VOLUME_FACTORS[noise.nearest_form], volume_traits(noise, weights))
    return np.array([_VOLUME_DELTA * delta, mu, max(softness, _LEAST_VOLUME_SOFTNESS)])


@dataclass(frozen=True)
class Parameters:
    """The parameters of both steps.

    `sigma` is in the image's units. The paper's three are for intensities divided by `data_range`.
    """

    variant: str
    sigma: float
    data_range: float
    delta: float
    alpha: float
    epsilon: float

    @classmethod
    def default(cls, variant: str, noise: Noise, data_range: float, weights: tuple[float, ...] = ()) -> "Parameters":
        """Multiples of a positive noise level. A volume gives the `weights` of its axes."""
        multiples = _volume_multiples(noise, weights) if weights else _multiples(variant, noise)
        delta, mu, softness = (multiples * noise.level / data_range).tolist()
        return cls(variant, noise.sigma, data_range, delta, 1 / mu, softness**2)

    def stronger(self, strength: float, fixed: Container[str]) -> "Parameters":
        """Return the parameters for noise that is `strength` times as strong, except for the `fixed` ones."""
        if strength == 1:
            return self
        scaled = {"delta": self.delta * strength, "alpha": self.alpha / strength, "epsilon": self.epsilon * strength**2}
        return self.with_values({name: value for name, value in scaled.items() if name not in fixed})

    def with_values(self, values: Mapping[str, float]) -> "Parameters":
        """Return the parameters with some of delta, alpha and epsilon replaced."""
        if not values:
            return self
        return replace(
            self,
            delta=values.get("delta", self.delta),
            alpha=values.get("alpha", self.alpha),
            epsilon=values.get("epsilon", self.epsilon),
        )
