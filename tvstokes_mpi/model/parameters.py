"""The model's parameters, and their defaults for a noise level."""

from dataclasses import dataclass

DEFAULT_VARIANT = "irv1-aligned"

# delta, 1 / alpha and sqrt(epsilon) in units of the noise's standard deviation, from scripts/calibrate.py.
MULTIPLES = {
    "irv1-aligned": (1.2, 0.9, 1.0),
    "irv1": (1.1, 0.9, 0.3),
    "irv2": (1.1, 0.75, 1.0),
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
    def scaled(cls, variant: str, sigma: float, data_range: float, multiples: tuple[float, ...]) -> "Parameters":
        """Parameters that are these multiples of a positive noise level."""
        delta, mu, softness = (multiple * sigma / data_range for multiple in multiples)
        return cls(variant, sigma, data_range, delta, 1 / mu, softness**2)
