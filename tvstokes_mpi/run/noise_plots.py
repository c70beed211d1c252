"""A plane's noise in the preview, from its entry in the report."""

from typing import Any

import numpy as np

from tvstokes_mpi.model.report import PlaneReport
from tvstokes_mpi.noise.patches import PATCH
from tvstokes_mpi.workspace import Array


def local_sigma(record: PlaneReport, values: Array) -> Array:
    """The noise's standard deviation at each of these brightnesses."""
    used = record["parameters"]
    curve = record["noise"]["curve"]
    if curve:
        return np.sqrt(np.interp(values, curve["brightness"], np.square(curve["sigma"])))
    if used["gain"]:
        dark_level = used["dark_level"] or 0
        read_noise = used["read_noise"] or 0
        photons = np.maximum((values - dark_level) / used["gain"], 0)
        # Without a little more, single photons on black would have no scale.
        return np.asarray(np.hypot(used["gain"] * np.sqrt(photons + 1 / 8), read_noise))
    return np.full(values.shape, used["sigma"], float)


def draw_curve(panel: Any, record: PlaneReport, low: float, high: float) -> None:
    """Plot the level over the brightnesses from `low` to `high`."""
    brightness = np.linspace(low, high, 200)
    levels = local_sigma(record, brightness)
    panel.plot(brightness, levels)
    panel.set(title=f"{record['parameters']['noise']} noise", xlabel="brightness", ylabel="sigma")
    panel.set_ylim(0, 1.15 * levels.max() or 1)


def draw_spectrum(panel: Any, record: PlaneReport) -> None:
    """Plot the spectrum of the lines of pixels along each axis, over that of white noise."""
    power = np.reshape(record["noise"]["spectrum"] or np.ones(PATCH**2), (PATCH, PATCH))
    frequencies = np.arange(PATCH) / (2 * PATCH)
    panel.plot(frequencies, power.mean(axis=1), "o-", label="along y")
    panel.plot(frequencies, power.mean(axis=0), "x--", label="along x")
    panel.set(xlabel="cycles per pixel", ylabel="power")
    panel.set_ylim(0, 1.15 * max(power.mean(axis=0).max(), power.mean(axis=1).max()))
    panel.legend(fontsize="small")
