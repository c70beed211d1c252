"""What `calibrate` returns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class ChannelCalibration:
    """What was found in one channel, or in three joint colours. Levels are RMS values, in the image's units.

    All but the first two are None for a flat region. For the mean of two exposures, they are those of the first alone.

    Attributes
    ----------
    noise : str
        The noise model, in words.
    noise_before : float
        The noise in the input.
    strength : float
        The best, as a factor on what the noise calls for by default.
    error_after : float
        What is left of the noise, together with what the picture has lost.
    gain, gain_uncertainty : float
        In decibels. The uncertainty is two standard errors.
    blind_gain : float
        In decibels, with the noise estimated from one image.
    """

    noise: str
    noise_before: float
    strength: float | None = None
    error_after: float | None = None
    gain: float | None = None
    gain_uncertainty: float | None = None
    blind_gain: float | None = None

    def lines(self) -> Iterator[str]:
        """Yield the findings in words."""
        yield self.noise
        if self.gain is None:
            return
        yield f"the best strength is {self.strength:g}"
        yield f"noise before {self.noise_before:.4g}, error after {self.error_after:.4g}"
        assert self.gain_uncertainty is not None
        uncertainty = math.ceil(100 * self.gain_uncertainty) / 100
        yield f"gain {self.gain:z.2f} dB, give or take {uncertainty:.2f}"
        yield f"the blind estimate, from one image, would gain {self.blind_gain:z.2f} dB"


@dataclass(frozen=True, repr=False)
class Calibration:
    """A measured noise model, and what it gains.

    Attributes
    ----------
    noise_model : dict
        The model and its strength, for `noise_from`. As JSON, it is a file for `--noise-from`.
    channels : list
        For each channel, a record with `noise_before`, `error_after`, `strength`, and in decibels `gain`,
        `gain_uncertainty` and `blind_gain`. A flat region gives only the first.
    """

    noise_model: dict[str, object]
    channels: list[ChannelCalibration]

    def lines(self) -> Iterator[str]:
        """Yield the findings in words."""
        for number, channel in enumerate(self.channels):
            for line in channel.lines():
                yield f"channel {number}: {line}" if len(self.channels) > 1 else line

    def __repr__(self) -> str:
        return "\n  ".join(["Calibration:", *self.lines()])
