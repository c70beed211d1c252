"""A noise model, as a value."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from tvstokes_mpi.noise.blocks import SMALL
from tvstokes_mpi.noise.curve import Curve
from tvstokes_mpi.noise.patches import ALONG_X, ALONG_Y, PATCH, band
from tvstokes_mpi.noise.photons import Photons
from tvstokes_mpi.workspace import Array, Shape

Transform = Photons | Curve  # makes the noise's level the same at every brightness


@dataclass(frozen=True)
class Noise:
    """The noise that the solver meets, which under a `transform` is that of the stabilised image."""

    name: str
    sigma: float  # a pixel's standard deviation; 0 if no noise shows
    traits: dict[str, float] = field(default_factory=dict)  # of the image beside its noise, for the default parameters
    shape: list[float] | None = None  # each DCT coefficient's variance over sigma^2; None if all are 1
    photons: Photons | None = None
    doubt: str | None = None  # a model for which there was some evidence, but not enough
    is_chroma: bool = False  # whether the plane is a difference of colours
    block: int = SMALL  # the side of the refinement's blocks
    error: float = 0.0  # to expect in the logarithm of the power, where a spectrum or a curve was measured
    curve: Curve | None = None
    tails: float | None = None  # in sigmas, beyond which lone pixels are clipped; only under a curve
    texture: str | None = None  # "spared" if less was taken for noise than patches showed, "taken" if it may be in here
    spikes: float | None = None  # their share of the pixels, if the picture has spikes that are to be set aside
    along_z: list[float] | None = None  # see `depth.py`; None if the slices' noise is independent
    border: float | None = None  # the value of an exactly constant region that reaches the picture's border
    classes: int | None = None  # how many, if the picture seems to be a map of a few classes
    strength: float = 1.0  # a factor on the user's, which `calibrate` has chosen
    calibrated: list[str] | None = None  # if `calibrate` measured it: which of "refine" and "volume" were on

    @property
    def transform(self) -> Transform | None:
        return self.photons or self.curve

    @property
    def kind(self) -> str:
        """Which defaults suit it."""
        if self.is_chroma and not self.photons:
            return "chroma"
        return self.nearest_form

    @property
    def nearest_form(self) -> str:
        """The restricted form that is most like it, once it has been made even."""
        if self.name != "measured":
            return self.name
        return "correlated" if self.shape else "white"

    @property
    def spectrum(self) -> Array:
        return np.array(self.shape or [1.0] * PATCH**2)

    def spectrum_on(self, shape: Shape) -> Array:
        """Return each coefficient's variance in a DCT of two or three axes, with a mean of 1."""
        if not (self.shape or self.along_z):
            return np.ones(shape)
        power = self.spectrum.reshape(PATCH, PATCH)
        if len(shape) == 3 and self.along_z:
            power = power * np.reshape(self.along_z, (PATCH,) * 3)
        if power.shape != shape[-power.ndim :]:
            logarithms = np.log(power)
            for length in shape[-power.ndim :]:
                logarithms = np.tensordot(logarithms, _interpolation(length), (0, 1))
            power = np.exp(logarithms)
            power /= power.mean()
        return np.broadcast_to(power, shape)

    @property
    def level(self) -> float:
        """The level of white noise with the same power at low frequencies, which are the hard ones to smooth away."""
        if self.along_z:  # its low frequencies count for less, as the other two axes still average the noise away
            coarse = np.reshape(self.along_z, (PATCH, -1))[: PATCH // 2].mean(axis=0)
            return self.sigma * math.sqrt((self.spectrum * coarse**0.2) @ band(1, 4))
        return self.sigma * math.sqrt(self.spectrum @ band(1, 4)) if self.shape else self.sigma

    @property
    def correlation_along_z(self) -> float:
        """Of neighbouring slices."""
        power = self.spectrum_on((PATCH,) * 3).mean(axis=(1, 2))
        return float(power @ np.cos(np.pi / PATCH * np.arange(PATCH)) - 1) / (PATCH - 1)

    @property
    def correlation(self) -> tuple[float, float]:
        """The correlation of neighbouring pixels, along y and along x."""
        y, x = (float(self.spectrum @ np.cos(np.pi / PATCH * k)) for k in (ALONG_Y, ALONG_X))
        # The DCT's mirrored edges count each border pixel as its own neighbour.
        return (y / PATCH - 1) / (PATCH - 1), (x / PATCH - 1) / (PATCH - 1)


@functools.lru_cache(maxsize=8)
def _interpolation(length: int) -> Array:
    """The matrix that takes values at a patch's frequencies to those of a DCT of this length."""
    frequencies = np.arange(length) * PATCH / length
    return np.transpose([np.interp(frequencies, range(PATCH), unit) for unit in np.eye(PATCH)])
